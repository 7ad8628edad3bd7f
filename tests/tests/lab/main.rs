//! End-to-end tests: real packets through a real kernel, driven through the built binaries.

mod acl;
mod balancing;
mod bgp;
mod continuity;
mod controller;
mod dump;
mod files;
mod forwarding;
mod health;
mod internal;
mod machine;
mod mux;
mod nat;
mod reader;
mod tls;
