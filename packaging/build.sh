#!/bin/sh
# Usage: build.sh BINARY OUT_DIR [PACKAGE]
# Builds the Debian package of southd or southd-controller from a binary and the tree of that name here, and prints its path.
# VERSION, DEBFULLNAME, DEBEMAIL, SOURCE_DATE_EPOCH and DPKG_DEB_COMPRESSOR_TYPE are heeded.
set -eu
umask 022
here=$(dirname "$(realpath "$0")")
binary=$(realpath "$1")
name=${3:-${binary##*/}}
version=${VERSION:-$("$binary" --version | cut -d ' ' -f 2)}
maintainer="${DEBFULLNAME:-The southd contributors} <${DEBEMAIL:-southd@packages.invalid}>"
architecture=$(dpkg --print-architecture)
mkdir -p "$2"
out=$(realpath "$2")/${name}_${version}_$architecture.deb
export SOURCE_DATE_EPOCH="${SOURCE_DATE_EPOCH:-$(date +%s)}"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/$name
share=$root/usr/share
mkdir "$work/debian"
"$here/stage.sh" "$binary" "$name" "$root"
{ cat "$here/copyright"; sed -n '/^Permission/,$ { s/^$/./; s/^/ /; p }' "$here/../LICENSE-MIT"; } >"$share/doc/$name/copyright"
printf '%s (%s) stable; urgency=medium\n\n  * Release %s.\n\n -- %s  %s\n' \
    "$name" "$version" "$version" "$maintainer" "$(date -R -u -d "@$SOURCE_DATE_EPOCH")" |
    gzip -9n >"$share/doc/$name/changelog.gz"

cd "$work"
touch debian/control
libraries=$(dpkg-shlibdeps -O "$root/usr/bin/$name" | cut -d = -f 2-)
cd "$root"
own=$(sed -n 's/^Depends: /, /p' DEBIAN/control)
sed -i '/^Depends: /d' DEBIAN/control
cat >>DEBIAN/control <<FIELDS
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk --exclude=DEBIAN . | cut -f 1)
Depends: $libraries$own
FIELDS
find etc -type f | sort | sed 's|^|/|' >DEBIAN/conffiles
find lib usr -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums
dpkg-deb --root-owner-group --build . "$out" >/dev/null
echo "$out"
