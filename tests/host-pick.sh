#!/bin/sh
# Usage: host-pick.sh lab|rest TEST_BINARY [ARGUMENT...]
# As cargo's runner, it runs as root either the lab's tests, or all the others.
# Picking them with cargo's own flags would compile some crates again.
set -eu
case ${2##*/} in
lab-*) [ "$1" = lab ] || exit 0 ;;
*) [ "$1" = rest ] || exit 0 ;;
esac
shift
[ "$(id -u)" = 0 ] || exec sudo --preserve-env=SOUTHD_SAMPLES,SOUTHD_SEED,SOUTHD_SCALE "$@"
exec "$@"
