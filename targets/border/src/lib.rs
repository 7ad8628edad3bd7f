//! The gateway's tenant filters: the tc programs on the link between a tenant's router and its virtual
//! network. They clamp the TCP MSS to the routes' MTUs, pick each packet's shaper class by its ingress link,
//! and drop packets from remote sites that spoof the network's addresses.
//!
//! This crate knows no resource and no role. It has no tables, as the programs look up the routes of their
//! namespace.

mod compat;

pub use compat::*;

use southd_bpf::{Error, Object, Program, ProgramSize};

static OBJECT: &[u8] = southd_bpf::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/border.o"));
const PROGRAMS: [&str; 2] = ["from_network", "to_network"];

/// The loaded tenant filters.
pub struct TenantFilters(Object);

impl TenantFilters {
    pub fn load() -> Result<Self, Error> {
        Object::load(OBJECT, &PROGRAMS, &[], None).map(Self)
    }

    /// The programs for the link's ingress and egress, in that order.
    pub fn programs(&self) -> [Program<'_>; 2] {
        PROGRAMS.map(|name| self.0.program(name))
    }

    /// How much of the kernel's limits each program uses.
    pub fn program_sizes(mut self) -> Result<Vec<ProgramSize>, Error> {
        self.0.program_sizes(OBJECT)
    }

    /// Test-runs the ingress program on a frame, and returns the frame afterwards.
    pub fn test_run(&self, frame: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.run(PROGRAMS[0], frame)?.1)
    }
}
