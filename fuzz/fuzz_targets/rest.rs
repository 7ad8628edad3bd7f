//! The fuzz target for requests to the REST API.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "rest",
    body: southd_fuzz::rest::body,
    seeds: southd_fuzz::rest::seeds,
});
