//! The catalogue of faults, and a lab that suffers them under traffic. The tests assert what each fault may cost, and
//! `make bench` measures it.

mod control;
mod failover;
mod machine;
mod process;

use std::time::{Duration, Instant};

use crate::load::{Load, Loss};
use crate::{Attachment, Echo, FullLab, Goal};

pub use self::control::CONTROL;
pub use self::failover::FAILOVER;
pub use self::machine::MACHINE;
pub use self::process::{PROCESS, VARIANT};
#[expect(deprecated)]
pub use crate::compat::Trial;

const EACH_ROLE: &[&str] = &["h1", "m1", "g1"];
/// The `nodes` of a fault that strikes no node in particular.
const ALL: &[&str] = &["all"];

/// One fault, and the nodes on which it is tried.
pub struct Fault {
    pub name: &'static str,
    pub nodes: &'static [&'static str],
    pub is_lossless: bool,
    /// Causes the fault on a node, checks what must hold meanwhile, and gives the time at which its cause ended.
    inject: fn(&mut FullLab, &str) -> Instant,
}

const fn lossy(
    name: &'static str,
    nodes: &'static [&str],
    inject: fn(&mut FullLab, &str) -> Instant,
) -> Fault {
    Fault { name, nodes, is_lossless: false, inject }
}

/// What one fault has cost.
pub struct Damage {
    pub losses: Vec<Loss>,
    /// The time from the end of the cause until all traffic flows and all status has settled.
    pub recovery: Duration,
}

/// A [`FullLab`] with streams of datagrams and open connections on every path.
pub struct FaultLab {
    load: Load,
    connections: Vec<Echo>,
    pub region: FullLab,
}

impl FaultLab {
    /// Builds the lab. Each stream sends one datagram in a `period`.
    pub fn new(period: Duration) -> Self {
        Self::of(&FullLab::goal(), period)
    }

    /// Builds the lab with a second MUX, BFD on both, and a spare gateway.
    pub fn with_spares(period: Duration) -> Self {
        let mut goal = FullLab::goal();
        goal.mux("m2", "192.0.2.22").gateway("g2", 32).set("/gatewayPools/pool", "redundantGatewayCount", 1);
        ["m1", "m2"].into_iter().for_each(|mux| goal.peer(mux)["enableBfd"] = true.into());
        Self::of(&goal, period)
    }

    fn of(goal: &Goal, period: Duration) -> Self {
        let region = FullLab::new(goal, Attachment::Veth);
        Self { load: region.load(period), connections: region.connections(), region }
    }

    /// Causes a fault on a node. Panics unless everything recovers, no connection breaks, and what is denied stays
    /// denied.
    pub fn inject(&mut self, fault: &Fault, node: &str) -> Damage {
        let first = self.load.await_all();
        let ended = (fault.inject)(&mut self.region, node);
        // This waits for the traffic before it asks for status, as that question would prompt an agent to look at its
        // links.
        self.load.await_all();
        self.region.settle();
        let recovery = ended.elapsed();
        assert!(self.connections.iter().all(|connection| connection.echoes(1000)), "a connection has broken");
        Damage { losses: self.load.losses(first..self.load.await_all()), recovery }
    }
}
