//! The fuzz target for BFD packets from a peer.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "bfd",
    body: southd_bgp::fuzzing::bfd,
    seeds: southd_bgp::fuzzing::bfd_seeds,
});
