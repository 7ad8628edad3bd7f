//! The basic topology: a router, hosts that follow one goal, and a VM for each of the goal's NICs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::{Attachment, Controller, DropCounter, Etcd, Goal, Host, Lab, Namespace, Status, Vm};

/// Where the agents get their goal.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// From a file that the agents watch.
    Files,
    /// From one controller on the router, at 192.0.2.1.
    Controller,
    /// From three controllers on one etcd member. Each node knows only one of them, and they take the nodes in turn.
    Scattered,
    /// From three controllers on three etcd members. Each node knows them all.
    Fleet,
}

/// Running hosts with their VMs.
pub struct HostLab {
    pub lab: Lab,
    pub router: Namespace,
    pub goal: Goal,
    pub etcd: Option<Etcd>,
    pub controllers: Vec<Controller>,
    source: Source,
    /// How many nodes have been started.
    started: AtomicUsize,
    hosts: BTreeMap<String, Host>,
    /// Each VM, with the name of the host that it began on.
    vms: BTreeMap<String, (Vm, String)>,
}

impl HostLab {
    /// The usual goal: `web` and `app` on h1, and `db` and `peer` on h2, all dual-stack in the network `red`.
    ///
    /// `db` is in the subnets 10.1.2.0/24 and fd00:2::/64, and the others in 10.1.1.0/24 and fd00:1::/64.
    pub fn two_host_goal() -> Goal {
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("red", 5000, &["10.1.1.0/24", "10.1.2.0/24", "fd00:1::/64", "fd00:2::/64"])
            .nic("web", "h1", "red", &["10.1.1.4", "fd00:1::4"])
            .nic("app", "h1", "red", &["10.1.1.5", "fd00:1::5"])
            .nic("peer", "h2", "red", &["10.1.1.6", "fd00:1::6"])
            .nic("db", "h2", "red", &["10.1.2.4", "fd00:2::4"]);
        goal
    }

    pub fn two_hosts() -> Self {
        Self::new(&Self::two_host_goal(), Attachment::Veth)
    }

    /// Builds the lab with the goal in a file, and returns once the goal is in force.
    pub fn new(goal: &Goal, attachment: Attachment) -> Self {
        Self::following(goal, attachment, Source::Files)
    }

    /// Builds the lab like `new`, with the goal from `source`.
    pub fn following(goal: &Goal, attachment: Attachment, source: Source) -> Self {
        let lab = Lab::new();
        let router = lab.router("router", &["192.0.2.1/24", "2001:db8::1/64"]);
        let etcd = match source {
            Source::Files | Source::Controller => None,
            Source::Scattered => Some(Etcd::new(&router, 1)),
            Source::Fleet => Some(Etcd::new(&router, 3)),
        };
        let controllers = match &etcd {
            Some(etcd) => Controller::fleet::<3>(&router, "192.0.2.1", etcd).into(),
            None => {
                Vec::from_iter((source == Source::Controller).then(|| Controller::new(&router, "192.0.2.1")))
            }
        };
        let mut site = Self {
            lab,
            router,
            goal: goal.clone(),
            etcd,
            controllers,
            source,
            started: AtomicUsize::new(0),
            hosts: BTreeMap::new(),
            vms: BTreeMap::new(),
        };
        site.write(|goal| goal);
        for (id, server) in goal.all("servers") {
            let host = Host::new(&site.lab, id, id);
            let addresses = Goal::provider_addresses(server);
            host.plug("uplink", &site.router, &addresses.iter().map(String::as_str).collect::<Vec<_>>());
            for address in addresses.iter().filter(|_| goal.all("loadBalancerMuxes").next().is_some()) {
                host.route_by(&[if address.contains(':') { "2001:db8::1" } else { "192.0.2.1" }]);
            }
            site.start(&host);
            site.hosts.insert(id.into(), host);
        }
        site.settle();
        for (id, nic) in goal.all("networkInterfaces") {
            let host = nic["server"]["resourceRef"]
                .as_str()
                .and_then(|server| server.strip_prefix("/servers/"))
                .expect("a server");
            let (mac, addresses) = goal.guest(id);
            let vm = Vm::new(&site.lab, id, mac, &addresses);
            vm.plug_into(site.host(host), attachment, |port| site.host(host).attach(id, port));
            site.vms.insert(id.into(), (vm, host.into()));
        }
        site.settle();
        site
    }

    /// Starts a node's agent on the lab's goal.
    pub fn start(&self, node: &Host) {
        match self.source {
            Source::Files => node.follow_files(&self.lab.path("goal.json")),
            Source::Scattered => {
                node.follow(&self.controllers[self.started.fetch_add(1, Ordering::Relaxed) % 3])
            }
            Source::Controller | Source::Fleet => node.follow_any(&self.controllers),
        }
    }

    /// The path of a file in the lab's directory.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.lab.path(name)
    }

    /// Writes a file in the lab's directory atomically, and gives its path.
    pub fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        self.lab.write(name, contents)
    }

    pub fn controller(&self) -> &Controller {
        self.controllers.first().expect("a site with a controller")
    }

    pub fn host(&self, name: &str) -> &Host {
        &self.hosts[name]
    }

    pub fn vm(&self, nic: &str) -> &Vm {
        &self.vms[nic].0
    }

    /// Waits until the goal is in force on every host, and every controller knows it.
    #[track_caller]
    pub fn settle(&self) {
        for host in self.hosts.values() {
            host.settle();
        }
        self.controllers.iter().for_each(|controller| controller.settle(&[]));
    }

    /// Edits the goal and hands it over, without waiting. A controller keeps the resources that the edit has removed.
    pub fn write(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        edit(&mut self.goal);
        let file = self.lab.write("goal.json", self.goal.to_json());
        self.controllers.iter().take(1).for_each(|controller| drop(controller.apply(&file).stdout()));
    }

    /// Edits the goal like `write`, and then deletes these resources in turn.
    pub fn remove(&mut self, references: &[&str], edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.goal.0.retain(|reference, _| !references.contains(&reference.as_str()));
        self.write(edit);
        for controller in self.controllers.iter().take(1) {
            crate::Outcome::of(controller.command("delete").args(references)).stdout();
        }
    }

    /// Edits the goal, and waits until that is in force.
    #[track_caller]
    pub fn change(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.write(edit);
        self.settle();
    }

    /// Clears a NIC's `server`, so that the controller places it wherever its port appears.
    pub fn allow_migration(&mut self, nic: &str) {
        self.change(|goal| goal.set_nic(nic, "server", serde_json::Value::Null));
        self.controller().settle(&[&format!("/networkInterfaces/{nic}")]);
    }

    /// The status of the host that a NIC began on.
    pub fn status_at(&self, nic: &str) -> Status {
        self.host(&self.vms[nic].1).status()
    }

    pub fn counter(&self, nic: &str, name: &str) -> u64 {
        self.status_at(nic).counter(&format!("/networkInterfaces/{nic}"), name)
    }

    /// A NIC's drop counter, such as `DropAclRuleIn`, on the host that the NIC began on.
    pub fn drops<'a>(&'a self, nic: &str, name: &'a str) -> DropCounter<'a> {
        self.host(&self.vms[nic].1).drops(&format!("/networkInterfaces/{nic}"), name)
    }

    /// Waits until a NIC's counter is not zero.
    #[track_caller]
    pub fn await_counter(&self, nic: &str, name: &str) {
        crate::eventually(&format!("{nic} counts {name}"), || self.counter(nic, name) > 0);
    }
}
