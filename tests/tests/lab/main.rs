//! End-to-end tests: real packets through a real kernel, driven through the built binaries.

mod acl;
mod balancing;
mod controller;
mod files;
mod forwarding;
mod machine;
mod reader;
mod tls;
