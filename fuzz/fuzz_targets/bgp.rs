//! The fuzz target for BGP messages from a peer.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "bgp",
    body: southd_bgp::fuzzing::bgp,
    seeds: southd_bgp::fuzzing::bgp_seeds,
});
