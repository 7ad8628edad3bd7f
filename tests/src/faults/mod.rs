//! Faults under traffic. The tests assert what each may cost, and `make bench` measures it.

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
/// For a fault that strikes no one node.
const ALL: &[&str] = &["all"];

pub struct Fault {
    pub name: &'static str,
    pub nodes: &'static [&'static str],
    pub is_lossless: bool,
    /// Brings it upon a node, checks what must hold meanwhile, and gives the time at which its cause ended.
    inject: fn(&mut FullLab, &str) -> Instant,
}

const fn lossy(
    name: &'static str,
    nodes: &'static [&str],
    inject: fn(&mut FullLab, &str) -> Instant,
) -> Fault {
    Fault { name, nodes, is_lossless: false, inject }
}

pub struct Damage {
    pub losses: Vec<Loss>,
    /// From the end of the cause, until all traffic flows and all status is settled.
    pub recovery: Duration,
}

/// A region with datagrams and open connections on every path.
pub struct FaultLab {
    load: Load,
    connections: Vec<Echo>,
    pub region: FullLab,
}

impl FaultLab {
    /// Each stream sends once in a `period`.
    pub fn new(period: Duration) -> Self {
        Self::of(&FullLab::goal(), period)
    }

    /// With a second MUX, BFD on both, and a spare gateway.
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

    /// Panics unless everything recovers, no connection breaks, and what is denied stays so.
    pub fn inject(&mut self, fault: &Fault, node: &str) -> Damage {
        let first = self.load.await_all();
        let ended = (fault.inject)(&mut self.region, node);
        // The traffic comes first, as asking for status makes an agent look at its links.
        self.load.await_all();
        self.region.settle();
        let recovery = ended.elapsed();
        assert!(self.connections.iter().all(|connection| connection.echoes(1000)), "a connection has broken");
        Damage { losses: self.load.losses(first..self.load.await_all()), recovery }
    }
}
