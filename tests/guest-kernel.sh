#!/bin/sh
# Usage: guest-kernel.sh CACHE_DIR
# Downloads Debian's own kernel for the guest, and unpacks it in CACHE_DIR, unless that has been done.
set -eu
cache=$1
[ ! -f "$cache/ready" ] || exit 0
rm -rf "$cache"
mkdir -p "$cache"
package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
(cd "$cache" && apt-get download -q "$package" && dpkg -x ./*.deb . && rm ./*.deb)
[ -e "$cache/lib" ] || ln -s usr/lib "$cache/lib"
depmod -b "$cache" "$(ls "$cache/lib/modules")"
touch "$cache/ready"
