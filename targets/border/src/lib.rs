//! The programs on the link between a tenant's router and its network. They clamp TCP's MSS to the routes' MTUs, name
//! each packet's class after the link that it came by, and keep sites from using the network's own addresses.
//!
//! This crate knows no resource and no role, and has no tables: the programs ask the routes of their namespace.

use southd_bpf::{Error, Object, Program};

static OBJECT: &[u8] = southd_bpf::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/border.o"));
const PROGRAMS: [&str; 2] = ["from_network", "to_network"];

pub struct Border(Object);

impl Border {
    pub fn load() -> Result<Self, Error> {
        Object::load(OBJECT, &PROGRAMS, &[], None).map(Self)
    }

    /// For the link's ingress, and its egress.
    pub fn programs(&self) -> [Program<'_>; 2] {
        PROGRAMS.map(|name| self.0.program(name))
    }

    /// Runs a frame through the ingress program, and gives it as that left it.
    pub fn test_run(&self, frame: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.run(PROGRAMS[0], frame)?.1)
    }
}
