//! The MS-NCNBI resource model: reading, validation, allocation, status and channel messages.
//!
//! The agent and the controller share these rules. This crate knows no kernel and no socket.

pub mod channel;
pub mod counters;
pub mod goal;
pub mod limits;
pub mod read;
pub mod resources;
pub mod secrets;
pub mod status;
pub mod text;

mod document;
mod mac;
mod problem;
mod reference;
mod vni;

pub use document::Document;
pub use mac::Mac;
pub use problem::{Code, Problem, Severity};
pub use reference::{Id, Kind, ReferenceError, ResourceRef, SubnetRef};
pub use vni::Vni;
