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
    # This is cargo's own lock. It keeps a build that runs beside this script from changing what is being copied.
    exec 9>>"$target/debug/.cargo-lock"
    flock 9
    rm -rf "$home"
    mkdir -p "$home/source" "$home/target/debug"
    # Most dependencies are the same, so they are copied. The workspace's own crates and programs are of no use.
    (cd "$target/debug" && find deps build .fingerprint -mindepth 1 -maxdepth 1 ! -name '*southd*' \
        ! \( -type f ! -name '*.*' \) -exec cp -a --reflink=auto --parents -t "$home/target/debug" {} +)
    exec 9>&-
    git archive "$commit" | tar -x -m -C "$home/source"
    # The example gives the dependencies the tests' features, with which they were built.
    (cd "$home/source" && env -u RUSTC_WORKSPACE_WRAPPER CARGO_INCREMENTAL=0 CARGO_TARGET_DIR="$home/target" \
        cargo build --locked --quiet --workspace --bin southd --example schema)
    mv "$home/target/debug/southd" "$home/southd"
    rm -rf "$home/source" "$home/target"
done
