//! Packet tracing: runs a made-up packet through the real BPF programs, and explains each stage that it meets.

mod builder;
mod explain;
pub mod frames;
mod host;
mod mux;
mod reasons;
pub mod request;

use self::request::{Subject, Tracer};
use super::view::View;
use crate::Error;
use crate::role::Role;

impl View<'_> {
    pub fn tracer(&self, subject: Subject) -> Result<Tracer, Error> {
        match self.role {
            Role::Mux(role) => mux::prepare(self, role, subject),
            Role::Host(role, _) => host::prepare(self, role, subject),
        }
    }
}
