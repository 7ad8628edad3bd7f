//! A rack of hosts that follow one goal file, with a VM for each of its NICs.

use std::collections::BTreeMap;

use crate::{Attachment, Goal, Host, Lab, Namespace, Status, Vm};

pub struct Site {
    pub lab: Lab,
    pub router: Namespace,
    pub goal: Goal,
    hosts: BTreeMap<String, Host>,
    /// Each with its host's name.
    vms: BTreeMap<String, (Vm, String)>,
}

impl Site {
    /// `web` and `app` on h1 and `db` and `peer` on h2, all dual-stack in the network `red`.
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

    /// Returns once the goal is in force.
    pub fn new(goal: &Goal, attachment: Attachment) -> Self {
        let lab = Lab::new();
        let router = lab.router("router", &["192.0.2.1/24", "2001:db8::1/64"]);
        let file = lab.write("goal.json", goal.to_json());
        let mut site = Self { lab, router, goal: goal.clone(), hosts: BTreeMap::new(), vms: BTreeMap::new() };
        for (id, server) in goal.all("servers") {
            let host = Host::new(&site.lab, id, id);
            host.plug(
                "uplink",
                &site.router,
                &Goal::provider_addresses(server).iter().map(String::as_str).collect::<Vec<_>>(),
            );
            host.follow_files(&file);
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

    pub fn host(&self, name: &str) -> &Host {
        &self.hosts[name]
    }

    pub fn vm(&self, nic: &str) -> &Vm {
        &self.vms[nic].0
    }

    #[track_caller]
    pub fn settle(&self) {
        for host in self.hosts.values() {
            host.settle();
        }
    }

    /// Edits the goal file.
    pub fn write(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        edit(&mut self.goal);
        self.lab.write("goal.json", self.goal.to_json());
    }

    /// Edits the goal file, and waits until that is in force.
    #[track_caller]
    pub fn change(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.write(edit);
        self.settle();
    }

    /// The status of the host that a NIC began on.
    pub fn status_at(&self, nic: &str) -> Status {
        self.host(&self.vms[nic].1).status()
    }

    pub fn counter(&self, nic: &str, name: &str) -> u64 {
        self.status_at(nic).counter(&format!("/networkInterfaces/{nic}"), name)
    }

    /// Waits until a NIC's counter is not zero.
    #[track_caller]
    pub fn counts(&self, nic: &str, name: &str) {
        crate::eventually(&format!("{nic} counts {name}"), || self.counter(nic, name) > 0);
    }
}
