//! The model test: a seeded sequence of goal changes, link events, kills and drift, and checks of the result.
//!
//! `state` predicts who must receive each datagram, `probes` sends them, and `kernel_state` reads what the agents
//! wrote.

mod kernel_state;
mod probes;
mod state;

use std::collections::BTreeSet;
use std::time::Instant;

use nix::sys::signal::Signal::{SIGHUP, SIGKILL, SIGTERM};

pub use self::kernel_state::VOLATILE;
use self::probes::Probes;
use self::state::{Acl, PORTS, SITE, State};
use crate::faults::VARIANT;
use crate::fuzz::{self, Rng, pick};
use crate::{Attachment, FullLab, Outcome, TIMEOUT, binary, eventually};

/// A running lab, and the model of what it should do.
pub struct Model {
    pub region: FullLab,
    state: State,
    probes: Probes,
    random: Rng,
    dead: BTreeSet<&'static str>,
    /// What has happened since the last check. It is printed after a failure.
    history: Vec<String>,
}

impl Drop for Model {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the last steps: {:#?}", self.history);
        }
    }
}

impl Model {
    #[expect(clippy::new_without_default, reason = "it starts a lab")]
    pub fn new() -> Self {
        let state = State::default();
        let region = FullLab::new(&state.first_goal(), Attachment::Veth);
        region.branch.add_addresses("lo", &SITE[1..]);
        let probes = Probes::new(&region, &state);
        Self { region, state, probes, random: fuzz::random(), dead: BTreeSet::new(), history: Vec::new() }
    }

    /// Takes one random step. It waits for no agent, so steps overlap.
    pub fn step(&mut self, may_kill: bool) {
        let done = match self.random.u8(..if may_kill { 20 } else { 16 }) {
            0..10 => self.change_goal(),
            10..14 => self.change_link(),
            14..16 => self.drift(),
            _ => self.kill_or_start(),
        };
        self.history.push(done);
    }

    fn apply(&self) {
        let file = self.region.lab.write("goal.json", self.state.goal().to_json());
        Outcome::of(self.region.controller().command("apply").arg("--prune").arg(file)).stdout();
    }

    fn change_goal(&mut self) -> String {
        let (state, random) = (&mut self.state, &mut self.random);
        let (acl, index) =
            (random.choice([None, Some(0), Some(1), Some(2)]).flatten(), random.usize(..state.nics.len()));
        let nic = &mut state.nics[index];
        let what = match random.u8(..12) {
            0 | 1 => ("its ACL", nic.acl = acl),
            2 | 3 if index > 0 => ("whether it exists", nic.exists ^= true),
            4 | 5 if index > 0 && nic.is_red() => ("whether it is a back end", nic.is_back_end ^= true),
            6 => ("the subnets' ACL", state.subnet_acl = acl),
            7 => ("the peering", state.is_peered ^= true),
            8 => ("outbound NAT", state.has_outbound_nat ^= true),
            9 => ("the static route", state.has_static_route ^= true),
            10 => ("the rules", state.balanced_ports = PORTS.into_iter().filter(|_| random.bool()).collect()),
            _ => ("an ACL", state.acls[acl.unwrap_or(0)] = Acl::random(random)),
        };
        self.apply();
        format!("the goal: {} ({})", what.0, self.state.nics[index].name)
    }

    fn change_link(&mut self) -> String {
        let (index, choice) = (self.random.usize(..self.state.nics.len()), self.random.u8(..3));
        let nic = &mut self.state.nics[index];
        let (name, vm, host) = (nic.name, self.region.vm(nic.name), self.region.node(nic.host));
        if choice == 0 && index > 0 {
            nic.is_up ^= true;
            host.ip(&format!("link set {name} {}", if nic.is_up { "up" } else { "down" }));
            return format!("{name}'s port is up: {}", nic.is_up);
        }
        nic.is_up = true;
        if choice == 1 {
            host.ip(&format!("link delete {name}"));
            vm.plug_into(host, Attachment::Veth, |port| {
                drop(host.ip(&format!("link set {port} alias southd:{name}")))
            });
            return format!("{name}'s port is made again");
        }
        nic.host = if nic.host == "h1" { "h2" } else { "h1" };
        vm.migrate(host, self.region.node(nic.host));
        self.apply();
        format!("{name} moves")
    }

    /// Damages something that an agent has written. That may be gone already, so a command that fails is no error.
    fn drift(&mut self) -> String {
        let name = pick(&mut self.random, &FullLab::NODES);
        let (node, port) = (self.region.node(name), pick(&mut self.random, &self.state.nics).name);
        let maps = node
            .pins()
            .into_iter()
            .map(|pin| pin.0)
            .filter(|map| !VOLATILE.contains(&&**map) && map != "config");
        let map = pick(&mut self.random, &maps.collect::<Vec<_>>());
        let damage = match self.random.u8(..6) {
            0 => "ip link delete southd-vxlan".into(),
            1 => "tc qdisc delete dev southd-vxlan clsact".into(),
            2 if name == "m1" => "ip link set uplink xdp off".into(),
            2 => format!("tc filter delete dev {port} ingress"),
            _ => {
                node.empty(&map);
                if !self.dead.contains(name) && !node.status().0.is_null() {
                    node.with_agent(|agent| agent.signal(SIGHUP));
                }
                return format!("{name}: {map} is emptied");
            }
        };
        node.run(&damage);
        format!("{name}: {damage}")
    }

    fn kill_or_start(&mut self) -> String {
        let name = pick(&mut self.random, &FullLab::NODES);
        if self.dead.insert(name) {
            self.region.node(name).stop(SIGKILL);
            return format!("{name} is killed");
        }
        let build = pick(&mut self.random, &["southd", VARIANT]);
        self.dead.remove(name);
        self.region.node(name).install(&binary(build));
        self.region.node(name).start();
        format!("{name} starts as {build}")
    }

    /// Starts the dead agents, and waits until all have the goal. It does not wait for `Success`, because a port that
    /// names no NIC makes its node a `Warning`.
    fn settle(&mut self) {
        std::mem::take(&mut self.dead).into_iter().for_each(|name| self.region.node(name).start());
        for name in FullLab::NODES {
            self.region.node(name).settle();
            eventually("it is connected", || !self.region.node(name).status().says(name, &["no controller"]));
        }
        eventually("the controller hears all", || {
            let status = self.region.controller().status();
            FullLab::NODES.iter().all(|name| !status.says(name, &["has been away"]))
        });
        self.region.controller().settle(&[]);
    }

    /// Asserts that real datagrams go where the model says. Gives how many arrived.
    pub fn check_traffic(&mut self) -> usize {
        self.settle();
        self.probes.check(&self.state)
    }

    /// Asserts that each kernel holds exactly what an agent writes when it starts on a clean machine.
    pub fn check_against_fresh_agents(&mut self) {
        self.settle();
        let nodes = FullLab::NODES.map(|name| self.region.node(name));
        // A change of health or of learned routes may still be on its way.
        let lived = nodes.map(|node| {
            let mut kernel_state = node.kernel_state();
            eventually("its kernel is at rest", || {
                std::mem::replace(&mut kernel_state, node.kernel_state()) == kernel_state
            });
            kernel_state
        });
        for node in nodes {
            node.stop(SIGTERM);
            Outcome::of(&mut node.southd("cleanup")).stdout();
            node.start();
        }
        self.settle();
        for (name, lived) in FullLab::NODES.into_iter().zip(lived) {
            let deadline = Instant::now() + TIMEOUT;
            while let Some(fresh) =
                Some(self.region.node(name).kernel_state()).filter(|fresh| *fresh != lived)
            {
                let (extra, missing) = (lived.difference(&fresh), fresh.difference(&lived));
                assert!(Instant::now() < deadline, "{name} had {extra:#?}, and lacked {missing:#?}");
            }
        }
        self.history.clear();
    }

    /// Goes back to the first goal, so that what the nodes hold can be compared over time.
    pub fn reset(&mut self) {
        for (now, first) in std::mem::take(&mut self.state).nics.iter().zip(&self.state.nics) {
            self.region.vm(now.name).migrate(self.region.node(now.host), self.region.node(first.host));
        }
        self.apply();
        self.history.push("the goal is the first again".into());
    }
}
