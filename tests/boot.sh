#!/bin/sh
# Usage: unshare --mount boot.sh DIR NETWORK_NAMESPACE CHECKOUT
# Boots systemd on this machine's files, without the checkout, and with all its changes in memory. DIR is its /mnt.
set -eu
dir=$1
name=${2##*/}
layers=$dir.layers
mkdir -p "$dir" "$layers"
mount -t tmpfs layers "$layers"
cd "$layers"
mkdir upper work root bpf
mount -t overlay root -o lowerdir=/,upperdir=upper,workdir=work root
mount -t bpf bpf bpf
[ ! -d "root$3" ] || mount -t tmpfs -o ro checkout "root$3"

# Only the journal starts, and nothing that this machine has enabled or set up.
rm -rf root/usr/sbin/policy-rc.d root/etc/machine-id root/etc/fstab root/etc/systemd/system root/etc/systemd/network \
    root/lib/systemd/system/sysinit.target.wants root/var/log/journal root/etc/dpkg/dpkg.cfg.d root/etc/southd root/var/lib/southd* root/var/log/southd
mkdir -p root/etc/systemd/system root/etc/systemd/network
touch root/etc/machine-id
echo "$name" >root/etc/hostname
printf '[Unit]\nDefaultDependencies=no\nWants=systemd-journald.service\n' |
    tee root/etc/systemd/system/lab.target root/etc/systemd/system/sysinit.target >/dev/null

mkdir -p /run/systemd/nspawn
mount -t tmpfs nspawn /run/systemd/nspawn

# nspawn takes over the control groups that it is started in, so each machine gets new ones.
for tree in /sys/fs/cgroup /sys/fs/cgroup/unified /sys/fs/cgroup/systemd; do
    if [ -f "$tree/cgroup.procs" ]; then
        mkdir "$tree/$name"
        echo "$tree/$name" >>"${dir%/*}/cgroups"
        echo $$ >"$tree/$name/cgroup.procs"
    fi
done
exec systemd-nspawn --quiet --boot --register=no --keep-unit --link-journal=no --console=pipe --machine="$name" \
    --directory=root --network-namespace-path="$2" --bind="$dir:/mnt" --bind="$layers/bpf:/sys/fs/bpf" \
    --capability=CAP_BPF,CAP_PERFMON,CAP_NET_ADMIN --system-call-filter=bpf --resolv-conf=off --timezone=off \
    systemd.unit=lab.target
