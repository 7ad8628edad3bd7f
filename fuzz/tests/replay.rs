//! Compiles each fuzz target as a test, which runs it on its seeds and on the inputs in findings/.

#[path = "../fuzz_targets/bfd.rs"]
mod bfd;
#[path = "../fuzz_targets/bgp.rs"]
mod bgp;
#[path = "../fuzz_targets/btf.rs"]
mod btf;
#[path = "../fuzz_targets/channel.rs"]
mod channel;
#[path = "../fuzz_targets/dhcp.rs"]
mod dhcp;
#[path = "../fuzz_targets/goal.rs"]
mod goal;
#[path = "../fuzz_targets/rest.rs"]
mod rest;
#[path = "../fuzz_targets/saved_state.rs"]
mod saved_state;
#[path = "../fuzz_targets/vici.rs"]
mod vici;
