# `make demo`, `make test` and `make bench` each install the Debian packages that they lack, build, and run.

PACKAGES := build-essential clang libclang-dev libbpf-dev linux-libc-dev ca-certificates \
	iproute2 iputils-ping ethtool bpftool curl tcpdump mount util-linux shellcheck \
	bird2 frr gobgpd nftables
RUST := $(shell sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
TARGET := $(or $(CARGO_TARGET_DIR),target)
export PATH := $(HOME)/.cargo/bin:$(PATH):/usr/sbin:/sbin

# The lab needs root. The build does not.
ifneq ($(shell id -u),0)
SUDO := sudo
RUNNER := --config 'target."cfg(all())".runner = "sudo --preserve-env=SOUTHD_SAMPLES"'
endif

.PHONY: build debug demo test test-guest bench lint schema packages

build: packages
	cargo build --locked --release -p southd -p southd-controller

debug: packages
	cargo build --locked --workspace

demo: debug
	$(SUDO) $(TARGET)/debug/demo $(if $(filter-out 0,$(KEEP)),--keep)

# Most of a lab test is waiting, so more run at once than there are cores. `make test ONLY=name` picks some.
test: debug
	cargo $(RUNNER) test --locked --workspace --no-fail-fast $(ONLY) -- --test-threads 4

# The oldest kernel that southd supports has a stricter verifier. Emulation is slow, so only some tests run there.
test-guest: PACKAGES += qemu-system-x86 busybox-static cpio kmod
test-guest: debug
	cargo --config 'target."cfg(all())".runner = "$(SUDO) $(CURDIR)/tests/guest.sh $(abspath $(TARGET))/guest"' \
		test --locked --workspace --test packets --test lab -- odd_frame veths_carry too_big_is broadcast_and

# `make bench ONLY=overlay` or `ONLY=mux` runs one half.
bench: packages
	cargo build --locked --release --workspace
	$(SUDO) $(TARGET)/release/bench $(ONLY)

lint: packages
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	shellcheck .ci/run tests/*.sh

schema: packages
	cargo run --locked --quiet -p southd-protocol --example schema >docs/channel.schema.json

# Debian starts a router when it is installed, and at each boot. One that was there before is left as it is.
packages:
	@missing=$$(for package in $(PACKAGES); do \
		dpkg-query -W -f '$${Status}' $$package 2>/dev/null | grep -q 'ok installed' || echo $$package; done); \
	if [ -n "$$missing" ]; then \
		$(SUDO) apt-get update -q && \
		$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $$missing && \
		for service in $$(echo "$$missing" | sed -nE 's/^(bird)2$$/\1/p; /^(frr|gobgpd)$$/p'); do \
			[ ! -d /run/systemd/system ] || $(SUDO) systemctl disable --now $$service || exit; done; fi
	@if ! command -v cargo >/dev/null; then \
		echo "There is no cargo, and Debian's is too old: installing Rust $(RUST) with rustup, under ~/.cargo"; \
		curl --proto '=https' -fsS https://sh.rustup.rs | \
		sh -s -- -y --no-modify-path --profile minimal -c clippy,rustfmt --default-toolchain $(RUST); fi
