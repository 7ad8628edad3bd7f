//! The fuzz target for the messages between an agent and its controller.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "channel",
    body: southd_fuzz::channel::body,
    seeds: southd_fuzz::channel::seeds,
});
