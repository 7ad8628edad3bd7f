#!/bin/sh
# Usage: guest-pick.sh TEST_BINARY [WORD...]
# Picks the tests for the guest. Cargo calls it in place of each test binary, and it prints a command that runs
# those of the binary's tests which guest-tests.txt names.
# The commands of all binaries then run in one guest.
set -eu
all=$("$@" --list --format terse)
names=$(echo "$all" | sed -n 's/: test$//p' | grep -F "$(grep '^[^#]' "${0%/*}/guest-tests.txt")" | xargs)
[ -z "$names" ] || echo "cd '$PWD' && '$1' --include-ignored --exact $names || failed=1"
