#!/bin/sh
# Usage: initrd.sh CACHE_DIR OUT ROOT MODULE...
# Makes an initrd of busybox and of the directory ROOT, which has an init, for the kernel in CACHE_DIR.
# ". /modules" there loads the modules.
set -eu
cache=$1 out=$2 root=$3
shift 3
mkdir -p "$root/bin"
cp /bin/busybox "$root/bin/"
modprobe -d "$cache" -S "$(ls "$cache/lib/modules")" --show-depends -a "$@" |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
    cp "$module" "$root/"
    echo "/bin/busybox insmod /${module##*/}"
done >"$root/modules"
chmod +x "$root/init"
(cd "$root" && find . | cpio --quiet -o -H newc) >"$out"
