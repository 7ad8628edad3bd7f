#!/bin/sh
# Removes the lab whose directory this file is in: its processes, namespaces, control groups, mount and files.
lab=$(dirname "$0")
[ -f "$lab/namespaces" ] || { echo "$lab is not a lab's directory" >&2; exit 1; }
while read -r namespace; do
    # A process ID may have been used again, so a process is killed only if it is still in one of the lab's namespaces.
    for pid in $(ip netns pids "$namespace" 2>/dev/null | grep -Fxf "$lab/processes"); do
        kill -9 "$pid" 2>/dev/null
    done
    ip netns delete "$namespace" 2>/dev/null
done <"$lab/namespaces"
# The gateways' HAProxy processes outlive their agents, in tenants' namespaces. Their errors go to a file in the lab.
grep -lx haproxy /proc/[0-9]*/comm 2>/dev/null | cut -d / -f 3 | while read -r pid; do
    case $(readlink "/proc/$pid/fd/2") in "$lab"/*) kill -9 "$pid" 2>/dev/null ;; esac
done
# A machine's control groups can go only once its processes have.
if [ -f "$lab/cgroups" ]; then
    while read -r group; do
        for _ in $(seq 100); do
            find "$group" -depth -type d -delete 2>/dev/null && break
            sleep 0.1
        done
    done <"$lab/cgroups"
fi
umount -l "$lab/bpf" "$lab/store" "$lab"/run/*/netns/* 2>/dev/null
rm -rf "$lab"
