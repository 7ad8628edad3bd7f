#!/bin/sh
# Usage: build-rpm.sh BINARY OUT_DIR [PACKAGE]
# Builds the RPM of southd or southd-controller from a binary and the spec of that name here, and prints its path.
# VERSION and RPM_PAYLOAD, such as w0.ufdio for no compression, are heeded.
set -eu
umask 022
here=$(dirname "$(realpath "$0")")
binary=$(realpath "$1")
name=${3:-${binary##*/}}
version=${VERSION:-$("$binary" --version | cut -d ' ' -f 2)}
mkdir -p "$2"
out=$(realpath "$2")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/tree
"$here/stage.sh" "$binary" "$name" "$root"
rm -r "$root/DEBIAN"
mkdir -p "$root/usr/lib"
cp -R "$root/lib/." "$root/usr/lib/"
rm -r "${root:?}/lib"
mv "$root/usr/share/zsh/vendor-completions" "$root/usr/share/zsh/site-functions"
if [ "$name" = southd ]; then
    mv "$root/usr/lib/cni" "$root/usr/libexec/cni"
    rm -r "$root/etc/ufw"
fi
install -D -m 644 -t "$root/usr/share/licenses/$name" "$here"/../LICENSE-*
(cd "$root" && find . ! -type d | sort | sed 's|^\.||; s|^/etc/|%config(noreplace) &|') >"$work/files"

rpmbuild --quiet -bb "$here/$name.spec" --define "_topdir $work" --define "_rpmdir $out" \
    --define "_rpmfilename %%{NAME}-%%{VERSION}-%%{RELEASE}.%%{ARCH}.rpm" --define "_binary_payload ${RPM_PAYLOAD:-w9.gzdio}" \
    --define "_dbpath $work/database" --define "_build_id_links none" --define "__os_install_post %{nil}" \
    --define "debug_package %{nil}" --define "southd_version $version" --define "southd_work $work" >&2
ls "$out/$name-$version"-1*.rpm
