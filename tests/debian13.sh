#!/bin/sh
# Usage: debian13.sh CACHE_DIR
# Downloads the programs of Debian 13 that differ from Debian 12's in ways that concern southd, with their libraries.
# It unpacks them in CACHE_DIR, unless that has been done, and installs nothing. Tests mount its /usr over their own.
set -eu
cache=$(realpath -m "$1")
[ ! -f "$cache/ready" ] || exit 0
rm -rf "$cache"
mkdir -p "$cache/apt/lists/partial" "$cache/apt/archives/partial"
# shellcheck disable=SC2016
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | head -n 1)
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >"$cache/apt/sources.list"
: >"$cache/apt/status"
fetch() {
    apt-get -qq -o Dir::Etc::SourceList="$cache/apt/sources.list" -o Dir::Etc::SourceParts=/nonexistent \
        -o Dir::State="$cache/apt" -o Dir::State::Status="$cache/apt/status" -o Dir::Cache="$cache/apt" \
        -o Acquire::Languages=none -o APT::Sandbox::User="$(id -un)" -o Debug::NoLocking=1 "$@"
}
fetch update
fetch install --download-only --no-install-recommends --yes \
    strongswan-charon strongswan-swanctl libstrongswan-standard-plugins podman netavark crun dash coreutils mount
for package in "$cache"/apt/archives/*.deb; do
    dpkg -x "$package" "$cache"
done
rm -rf "$cache/apt"
touch "$cache/ready"
