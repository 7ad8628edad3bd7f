//! The fuzz target for the files in an agent's state directory.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "saved_state",
    body: southd_fuzz::saved_state::body,
    seeds: southd_fuzz::saved_state::seeds,
});
