#!/bin/sh
# Usage: stage.sh BINARY PACKAGE ROOT
# Makes the directory ROOT, with the files that a package of any format installs. It has the tree of that name here.
set -eu
umask 022
here=$(dirname "$(realpath "$0")")
binary=$1
name=$2
root=$3
share=$root/usr/share
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cp -R "$here/$name" "$root"
chmod -R u=rwX,go=rX "$root"

mkdir -p "$root/usr/bin" "$share/doc/$name" "$share/man"
strip --remove-section=.comment -o "$root/usr/bin/$name" "$binary"
"$binary" manual "$work"
gzip -9n "$work"/man8/*
mv "$work/man8" "$share/man/"
install -D -m 644 "$work"/bash/* "$share/bash-completion/completions/$name"
install -D -m 644 -t "$share/zsh/vendor-completions" "$work"/zsh/*
install -D -m 644 -t "$share/fish/vendor_completions.d" "$work"/fish/*
install -D -m 644 -t "$share/$name" "$here"/monitoring/*
if [ "$name" = southd ]; then
    mkdir "$root/usr/lib/cni"
    ln -s ../../bin/southd "$root/usr/lib/cni/southd"
    install -D -m 644 -t "$share/doc/$name/examples" "$here/../examples/first.json"
else
    install -D -m 644 -t "$share/doc/$name/examples" "$here"/../examples/*.json
fi
