//! The fuzz target for messages in VICI, strongSwan's control protocol.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "vici",
    body: southd_ipsec::fuzzing::vici,
    seeds: southd_ipsec::fuzzing::vici_seeds,
});
