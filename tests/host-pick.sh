#!/bin/sh
# Usage: host-pick.sh lab|rest|quick TEST_BINARY [ARGUMENT...]
# Picks the tests for one lane. Cargo calls it in place of each test binary, and it runs the binary or skips it.
# Picking them with cargo's own flags would compile some crates again.
#
#   lab    The lab's own tests, as root.
#   rest   All others, as root.
#   quick  Those that start no daemon in a lab. Those that load BPF programs are skipped without root.
set -eu
lane=$1
shift
name=${1##*/}
name=${name%-*}
case $name in
lab) needs=lab ;;
demo | charon | conntrack | sockets | tenant) needs=daemons ;;
packets | acl_model | fuzz) needs=root ;;
*) needs=nothing ;;
esac
case $lane/$needs in
lab/lab | rest/daemons | rest/root | rest/nothing) ;;
quick/nothing) exec "$@" ;;
quick/root)
    [ "$(id -u)" != 0 ] || exec "$@"
    echo "SKIPPED $name in ${PWD##*/}: loading BPF programs needs root" >&2
    exit 0
    ;;
*) exit 0 ;;
esac
[ "$(id -u)" = 0 ] || exec sudo --preserve-env=SOUTHD_SAMPLES,SOUTHD_SEED,SOUTHD_SCALE "$@"
exec "$@"
