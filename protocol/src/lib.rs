//! southd's resource model, which is that of Microsoft's Network Controller API (MS-NCNBI, "the specification").
//! Section numbers in comments refer to that document.
//!
//! The agent and the controller share this crate. It knows no kernel and no socket. From the bottom up, it has the
//! typed [`resources`], the reader that makes them from JSON ([`read`]), the [`goal`] that validates them together and
//! allocates their addresses, [`health`] and [`status`], and the messages of the [`channel`].

// Everything that this crate handles came from outside at some time, so none of it may cause a panic.
#![cfg_attr(
    not(test),
    deny(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)
)]

pub mod channel;
pub mod counters;
pub mod dependencies;
pub mod diagnosis;
pub mod edit;
pub mod goal;
pub mod health;
pub mod holders;
pub mod limits;
pub mod links;
pub mod metering;
pub mod plain_json;
pub mod read;
pub mod relations;
pub mod resources;
pub mod schema;
pub mod secrets;
pub mod size;
pub mod status;
pub mod tenant_state;
pub mod text;
pub mod tree;
pub mod vip_state;

mod child_reference;
mod compat;
mod compressed_json;
mod configuration_state;
mod derived;
mod document;
mod endpoint_state;
mod fields;
mod finding;
mod json_members;
mod mac;
mod problem;
mod reference;
mod vni;

pub use child_reference::{ChildRef, PoolRef, SubnetRef};
#[allow(deprecated)]
pub use compat::egress;
pub use compressed_json::Json;
pub use document::Document;
pub use mac::Mac;
pub use problem::{Code, Problem, Severity};
pub use reference::{Id, Kind, ReferenceError, ResourceRef};
pub use vni::Vni;
