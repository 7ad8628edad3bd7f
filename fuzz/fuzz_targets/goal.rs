//! The fuzz target for goal files.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "goal",
    body: southd_fuzz::goal::body,
    seeds: southd_fuzz::goal::seeds,
});
