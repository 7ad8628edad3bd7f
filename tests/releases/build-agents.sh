#!/bin/sh
# Usage: build-agents.sh TARGET_DIR
# Builds each release's agent from this repository's history, as TARGET_DIR/releases/VERSION/southd.
set -eu
mkdir -p "$1/releases"
target=$(cd "$1" && pwd)
cd "$(dirname "$0")/../.."
for file in tests/releases/*/commit; do
    commit=$(cat "$file")
    home=$target/releases/$(basename "$(dirname "$file")")
    [ ! -x "$home/southd" ] || continue
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
        echo "This copy lacks the commit $commit, so the takeover from that release is not tested." >&2
        echo "In a shallow clone, run: git fetch --unshallow" >&2
        continue
    fi
    rm -rf "$home"
    mkdir -p "$home/source" "$home/target/debug"
    # With today's date on its files, cargo takes none of today's crates for the release's.
    git archive "$commit" | tar -x -m -C "$home/source"
    # Most dependencies are the same. The example gives them the tests' features, with which they were built.
    cp -a --reflink=auto "$target/debug/deps" "$target/debug/build" "$target/debug/.fingerprint" "$home/target/debug"
    (cd "$home/source" && env -u RUSTC_WORKSPACE_WRAPPER CARGO_INCREMENTAL=0 CARGO_TARGET_DIR="$home/target" \
        cargo build --locked --quiet --workspace --bin southd --example schema)
    mv "$home/target/debug/southd" "$home/southd"
    rm -rf "$home/source" "$home/target"
done
