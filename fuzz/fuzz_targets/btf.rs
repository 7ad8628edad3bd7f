//! The fuzz target for the BTF of a pinned map.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "btf",
    body: southd_fuzz::btf::body,
    seeds: southd_fuzz::btf::seeds,
});
