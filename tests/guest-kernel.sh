#!/bin/sh
# Usage: guest-kernel.sh CACHE_DIR
# Unpacks Debian's own kernel there, unless it is there.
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
