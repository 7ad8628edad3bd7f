#!/bin/sh
# Usage: guest-pick.sh TEST_BINARY [WORD...]
# As cargo's runner, it prints the command that runs this binary's share of guest-tests.txt, if it has one.
# The commands of all binaries then run in one guest.
set -eu
all=$("$@" --list --format terse)
names=$(echo "$all" | sed -n 's/: test$//p' | grep -F "$(grep '^[^#]' "${0%/*}/guest-tests.txt")" | xargs)
[ -z "$names" ] || echo "cd '$PWD' && '$1' --include-ignored --exact $names || failed=1"
