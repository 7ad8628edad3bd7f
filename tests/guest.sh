#!/bin/sh
# Usage: guest.sh CACHE_DIR COMMAND...
# Runs a command in a QEMU guest that has Debian's own kernel, this machine's files read-only, and no network.
set -eu
cache=$(realpath -m "$1")
shift

"${0%/*}/guest-kernel.sh" "$cache"
release=$(ls "$cache/lib/modules")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/initrd/host"
quoted() {
    for word in "$@"; do
        printf "'%s' " "$(printf %s "$word" | sed "s/'/'\\\\''/g")"
    done
}
cat >"$work/initrd/modprobe" <<MODPROBE
#!/run/busybox sh
# The first IPsec SA asks for dozens of names such as "crypto-cbc(aes)" before it asks for their parts. No module
# that matters has them, and to start modprobe for each would take many seconds.
case \$* in *\(* | *-all) exit 1 ;; esac
exec /sbin/modprobe -C /dev/null -d $(quoted "$cache") "\$@"
MODPROBE
cat >"$work/initrd/init" <<INIT
#!/bin/busybox sh
. /modules
b=/bin/busybox
\$b mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
\$b mount -t proc proc /host/proc
\$b mount -t sysfs sys /host/sys
\$b mount -t devtmpfs dev /host/dev
\$b mount -t tmpfs run /host/run
\$b cp /modprobe \$b /host/run/
echo /run/modprobe >/host/proc/sys/kernel/modprobe
# /dev/net/tun appears only with its module, so opening it cannot ask for that.
\$b chroot /host /run/modprobe tun
export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run
exec \$b switch_root /host /bin/sh -c 'uname -sr; "\$@"; echo "guest status \$?"; busybox poweroff -f' sh $(quoted "$@")
INIT
chmod +x "$work/initrd/modprobe"
# These mount the root. The kernel asks for any other module when it first needs it, as on a real machine.
"${0%/*}/initrd.sh" "$cache" "$work/initrd.cpio" "$work/initrd" virtio_pci 9pnet_virtio 9p

timeout --foreground 1800 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 1536 -nic none -display none -serial stdio -no-reboot \
    -kernel "$cache/boot/vmlinuz-$release" -initrd "$work/initrd.cpio" \
    -append 'console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests' \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null | tee "$work/console"
grep -q 'guest status 0' "$work/console"
