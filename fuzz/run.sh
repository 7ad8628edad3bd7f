#!/bin/bash
# Usage: run.sh SECONDS [TARGET...]
# Builds the fuzz targets, and runs those that are named, or all, in turn for SECONDS of CPU time each.
# A target stops at its first finding. Logs and findings go to fuzz/artifacts/TARGET/.
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=$1
shift
[ $# -gt 0 ] || mapfile -t all < <(cargo fuzz list)

# Stable Rust has no sanitizers, but it has the coverage counters. The release profile's LTO would take far longer.
CARGO_PROFILE_DEV_OPT_LEVEL=1 CARGO_PROFILE_DEV_DEBUG=0 CARGO_INCREMENTAL=0 \
	cargo fuzz build --dev --sanitizer none --codegen-units 1 --features libfuzzer
programs=${CARGO_TARGET_DIR:-target}/$(rustc --print host-tuple)/debug

# Some targets sync files for each input, which in memory costs nothing.
TMPDIR=$(mktemp -d /dev/shm/southd-fuzz.XXXXXX)
export TMPDIR
trap 'rm -rf "$TMPDIR"' EXIT

TIMEFORMAT='CPU seconds: %0U user, %0S system'
status=0
for target in "$@" "${all[@]}"; do
	out=fuzz/artifacts/$target
	mkdir -p "$out" "fuzz/corpus/$target"
	verdict='no finding'
	# libFuzzer's own timeouts go by the clock, and so would fire on a busy machine. src/target.rs notices a hang.
	{ time prlimit --core=0 --cpu="$seconds:$((seconds + 60))" "$programs/$target" "fuzz/corpus/$target" \
		-artifact_prefix="$out/" -timeout=0 -report_slow_units=3600 -len_control=100 -print_final_stats=1; } \
		>"$out/log" 2>&1 || { verdict="FAILED, see $out/log" && status=1; }
	awk -v head="$target: $verdict" '
		/ cov: / { for (i = 1; i < NF; i++) if ($i == "cov:") edges = $(i + 1) }
		/^stat::number_of_executed_units/ { runs = $2 }
		/^CPU seconds/ { cpu = $3 + $5 }
		END { printf "%s; %d s of CPU, %d executions, %d edges covered\n", head, cpu, runs, edges }' "$out/log"
done
exit $status
