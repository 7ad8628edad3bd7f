# The entry points for building and testing southd. docs/internals/testing.md describes them.
# Each installs the Debian packages that it lacks, builds, and runs.

# What the build needs.
TOOLS := build-essential clang libclang-dev libbpf-dev linux-libc-dev ca-certificates curl \
	protobuf-compiler libprotobuf-dev dpkg-dev iproute2
LINT := shellcheck python3 python3-venv
# What the demo runs, or suggests running.
DEMO := iputils-ping ethtool tcpdump mount util-linux bird2
# What the lab's tests and the benchmarks run.
LAB := $(DEMO) bpftool openssl python3 frr gobgpd nftables isc-dhcp-client udhcpc bind9-dnsutils dnsmasq-base keepalived haproxy iperf3 ndisc6 \
	strongswan-charon strongswan-starter strongswan-swanctl libstrongswan-standard-plugins etcd-server etcd-client
# What the packages, the metrics and the workloads are tried with.
PEERS := systemd systemd-container lintian rpm prometheus podman crun libvirt-daemon libvirt-daemon-driver-qemu libvirt-clients
# What the benchmarks compare with, besides those of the lab.
RIVALS := openvswitch-switch ovn-central ovn-host wrk
GUEST := qemu-system-x86 ipxe-qemu busybox-static cpio kmod
RUST := $(shell sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
TARGET := $(or $(CARGO_TARGET_DIR),target)
# The agent with other map layouts. With the whole workspace's features, it shares the other build's dependencies.
VARIANT := --workspace --example southd-variant --features southd/variant
SEED := $(shell date +%s)
SCALE := 50
MINUTES := 30
CPU_SECONDS := 600
FUZZER := $(abspath $(TARGET))/cargo-fuzz
LINTERS := $(TARGET)/linters
export PATH := $(HOME)/.cargo/bin:$(PATH):/usr/sbin:/sbin

# The lab needs root. The build does not.
ifneq ($(shell id -u),0)
SUDO := sudo
endif

# Makes two targets at once.
both = $(MAKE) --no-print-directory $1 & $(MAKE) --no-print-directory $2; status=$$?; wait $$! && exit $$status
# Gives each test binary to a script of tests/.
test-with = cargo --config 'target."cfg(all())".runner = ["$(CURDIR)/tests/$1"$(if $2,$(comma) "$2")]' \
	test --locked --quiet --workspace --all-targets --no-fail-fast
comma := ,

.PHONY: demo-packages demo-build test-binaries test-variant test-releases
.PHONY: build debug demo quick test test-build test-host test-lab test-rest test-guest fuzz fuzz-guided soak release bench
.PHONY: deb rpm test-install lint style schema tools packages lint-packages test-packages
.NOTPARALLEL:

build: tools
	cargo build --locked --release -p southd -p southd-controller

# The packages are built from the trees in packaging/.
deb: build
	$(call install,lintian)
	rm -rf $(TARGET)/deb
	for name in southd southd-controller; do packaging/build.sh $(TARGET)/release/$$name $(TARGET)/deb || exit; done
	lintian --allow-root --fail-on error,warning $(TARGET)/deb/*.deb

# An RPM needs a C library as new as that of the machine that built its binary.
rpm: build
	$(call install,rpm)
	rm -rf $(TARGET)/rpm
	for name in southd southd-controller; do packaging/build-rpm.sh $(TARGET)/release/$$name $(TARGET)/rpm || exit; done

debug: packages
	cargo build --locked --workspace

demo: tools
	+$(call both,demo-packages,demo-build)
	$(SUDO) $(TARGET)/debug/demo $(if $(filter-out 0,$(KEEP)),--keep)

# Only the three programs that the demo runs. Incremental state and debug information would slow a first build.
demo-build: tools
	CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=0 cargo build --locked \
		-p southd -p southd-controller -p southd-lab --bin southd --bin southd-controller --bin demo

# Formatting, and every test that needs no lab. Those that load BPF programs run only as root.
quick: tools
	cargo fmt --all --check
	$(call test-with,host-pick.sh,quick) $(ONLY)

# `make test ONLY=word` picks the tests of both lanes that have that word in their name.
# The lab keeps both cores busy, and the other steps leave room for a second.
test: tools
	+$(call both,test-packages,test-build)
	+$(MAKE) --no-print-directory test-lab
	+$(call both,test-guest,test-rest)

# The other builds of the agent are each mostly one large crate, so two keep both cores busy.
test-build: test-binaries
	+$(call both,test-releases,test-variant)

# With the tests' features from the start, or tokio and all that uses it would be compiled twice.
test-binaries: tools
	cargo build --locked --workspace --all-targets

test-variant:
	cargo build --locked $(VARIANT)

test-releases:
	tests/releases/build-agents.sh $(TARGET)

test-host: test-rest test-lab

# Much of a lab test is waiting, so more run at once than there are cores.
# Those in tests/solo-tests.txt measure a rate or a pause, so they then run one at a time, on a quiet machine.
SOLO := $(shell cat tests/solo-tests.txt)
PICKED_SOLO := $(strip $(foreach name,$(SOLO),$(if $(findstring $(or $(ONLY),::),$(name)),$(name))))
test-lab: test-packages test-build
	$(call test-with,host-pick.sh,lab) $(ONLY) -- --test-threads 5 --format pretty $(SOLO:%=--skip %)
	$(if $(PICKED_SOLO),$(call test-with,host-pick.sh,lab) -- --test-threads 1 --format pretty --exact $(PICKED_SOLO))

test-rest: test-packages test-build
	$(call test-with,host-pick.sh,rest) $(ONLY) -- --test-threads 5 --format pretty

# The oldest kernel that southd supports has a stricter verifier, and the VLAN, GRE and ESP that a development kernel
# may lack. Emulation is slow, so only the tests in tests/guest-tests.txt run there.
test-guest: test-packages test-build
	$(call test-with,guest-pick.sh) $(ONLY) >$(TARGET)/guest-commands
	[ ! -s $(TARGET)/guest-commands ] || $(SUDO) tests/guest.sh $(TARGET)/guest \
		sh -c '. "$$0"; exit $${failed:-0}' $(abspath $(TARGET))/guest-commands

# Installs the last commit as a user of cargo would, and sends traffic through that agent.
test-install: demo-packages demo-build
	cargo install --locked --force --git file://$(CURDIR) --root $(TARGET)/installed southd southd-controller
	cp $(TARGET)/debug/demo $(TARGET)/installed/bin/
	$(SUDO) $(TARGET)/installed/bin/demo

# `SCALE` times the tests' usual rounds. `SEED` repeats a run of this or of `soak`.
fuzz:
	SOUTHD_SEED=$(SEED) SOUTHD_SCALE=$(SCALE) $(MAKE) --no-print-directory --keep-going test-host ONLY=mutated

# Each target of fuzz/, or those in `ONLY`, for `CPU_SECONDS`.
fuzz-guided: tools $(FUZZER)/bin/cargo-fuzz
	PATH="$(FUZZER)/bin:$$PATH" fuzz/run.sh $(CPU_SECONDS) $(ONLY)

$(FUZZER)/bin/cargo-fuzz: | tools
	cargo install --locked --debug --version 0.13.2 --root $(FUZZER) cargo-fuzz

soak: release
	$(SUDO) env SOUTHD_SEED=$(SEED) $(TARGET)/release/soak $(MINUTES)

release: packages
	cargo build --locked --release --workspace --bins
	cargo build --locked --release $(VARIANT)

# `make bench ONLY=mux` runs one part. docs/reference/performance.md lists them.
# `OTHER=path` names another southd to compare with.
bench: release
	$(call install,$(RIVALS))
	$(SUDO) env SOUTHD_OTHER=$(OTHER) $(TARGET)/release/bench $(ONLY)

lint: style
	cargo clippy --locked --workspace --all-targets -- -D warnings

style: tools lint-packages $(LINTERS)/ready
	cargo fmt --all --check
	shellcheck .ci/* tests/*.sh tests/releases/*.sh fuzz/*.sh $$(grep -rlx "#!/bin/sh" packaging)
	$(LINTERS)/bin/ruff check --no-cache examples
	$(LINTERS)/bin/ruff format --no-cache --check examples
	$(LINTERS)/bin/mypy --strict --cache-dir $(LINTERS)/cache examples/*.py

$(LINTERS)/ready: tests/linters.txt | lint-packages
	/usr/bin/python3 -m venv --clear $(LINTERS)
	$(LINTERS)/bin/pip install --quiet --requirement $<
	touch $@

schema: tools
	cargo run --locked --quiet -p southd-protocol --example schema >docs/channel.schema.json
	sed -i '/^## By resource/q' docs/reference/properties.md
	cargo run --locked --quiet -p southd-protocol --example properties >>docs/reference/properties.md

# Debian starts a router, etcd, strongSwan, Prometheus or OVN when it is installed, and at each boot. One that was there before is left as it is.
install = @missing=$$(for package in $1; do \
		dpkg-query -W -f '$${Status}' $$package 2>/dev/null | grep -q 'ok installed' || echo $$package; done); \
	if [ -n "$$missing" ]; then \
		$(SUDO) apt-get update -q && \
		$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $$missing && \
		for service in $$(echo "$$missing" | sed -nE 's/^(bird)2$$/\1/p; s/^(etcd)-server$$/\1/p; /^(frr|gobgpd|haproxy|keepalived|strongswan-starter|prometheus|openvswitch-switch|ovn-.*)$$/p'); do \
			[ ! -d /run/systemd/system ] || $(SUDO) systemctl disable --now $$service || exit; done; fi

demo-packages: tools
	$(call install,$(DEMO))

lint-packages:
	$(call install,$(LINT))

packages: tools
	$(call install,$(LAB))

test-packages: tools
	$(call install,$(LAB) $(GUEST) $(PEERS))
	tests/guest-kernel.sh $(TARGET)/guest
	tests/debian13.sh $(TARGET)/debian13

tools:
	$(call install,$(TOOLS))
	@if ! command -v cargo >/dev/null; then \
		echo "There is no cargo, and Debian's is too old: installing Rust $(RUST) with rustup, under ~/.cargo"; \
		curl --proto '=https' -fsS https://sh.rustup.rs | \
		sh -s -- -y --no-modify-path --profile minimal -c clippy,rustfmt --default-toolchain $(RUST); fi
