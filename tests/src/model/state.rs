//! The model itself: a simple description of the cloud, the goal that builds it, and who should receive each datagram.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::json;

use crate::fuzz::{Rng, pick};
use crate::goal::link;
use crate::{CLIENT, FullLab, Goal, OPEN, VIP};

pub const PORTS: [u16; 2] = [OPEN + 1, OPEN + 2];
/// The branch's addresses. The network always has a route to the first, and needs a static route to the second.
pub const SITE: [&str; 2] = ["172.16.1.2", "10.8.0.1"];
const REMOTES: [&str; 5] =
    ["10.1.1.4/31", "10.2.0.0/16", "fd00:1::5/128", "172.16.0.0/12", "198.51.100.0/24"];

#[derive(Clone)]
pub struct Nic {
    pub name: &'static str,
    network: &'static str,
    pub addresses: &'static [&'static str],
    pub host: &'static str,
    pub exists: bool,
    pub is_up: bool,
    pub acl: Option<usize>,
    pub is_back_end: bool,
}

#[derive(Clone)]
struct Rule {
    is_inbound: bool,
    allows: bool,
    remote: Option<IpNet>,
    port: Option<u16>,
}

/// An ACL. Outbound traffic that matches no rule is allowed.
#[derive(Clone, Default)]
pub struct Acl {
    rules: Vec<Rule>,
    denies_inbound: bool,
}

#[derive(Clone)]
pub struct State {
    /// The NICs. The first is always a back end, so that the VIP has one.
    pub nics: Vec<Nic>,
    pub acls: [Acl; 3],
    /// The ACL of red's subnets, by its index in `acls`.
    pub subnet_acl: Option<usize>,
    pub is_peered: bool,
    pub has_outbound_nat: bool,
    pub has_static_route: bool,
    pub balanced_ports: BTreeSet<u16>,
}

/// A sender or receiver: a NIC by its index, or a machine outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Nic(usize),
    Client,
    Branch,
}

/// Who may hear a datagram, and whether one of them must.
#[derive(Debug, Default)]
pub struct Verdict {
    pub hearers: Vec<Party>,
    pub is_certain: bool,
}

impl Acl {
    pub fn random(random: &mut Rng) -> Self {
        let denies_inbound = random.u8(..3) == 0;
        let rule = |_| Rule {
            is_inbound: random.bool(),
            allows: random.bool(),
            remote: random.bool().then(|| pick(random, &REMOTES).parse().expect("a prefix")),
            port: random.bool().then(|| pick(random, &PORTS)),
        };
        Self { rules: (0..3).map(rule).collect(), denies_inbound }
    }

    fn allows(&self, is_inbound: bool, remote: IpAddr, port: u16) -> bool {
        let matches = |rule: &&Rule| {
            rule.is_inbound == is_inbound
                && rule.remote.is_none_or(|prefix| prefix.contains(&remote))
                && rule.port.is_none_or(|own| own == port)
        };
        self.rules.iter().find(matches).map_or(!(is_inbound && self.denies_inbound), |rule| rule.allows)
    }

    fn words(&self) -> Vec<String> {
        let any = |value: Option<String>| value.unwrap_or("*".into());
        let words = |(priority, rule): (u32, &Rule)| {
            let (remote, port) =
                (any(rule.remote.map(|it| it.to_string())), any(rule.port.map(|it| it.to_string())));
            let action = if rule.allows { "Allow" } else { "Deny" };
            match rule.is_inbound {
                true => format!("r{priority} {priority} Inbound {action} All {remote} * {port}"),
                false => format!("r{priority} {priority} Outbound {action} All * {remote} {port}"),
            }
        };
        (100..).zip(&self.rules).map(words).collect()
    }
}

fn is_among(address: IpAddr, list: &[&str]) -> bool {
    list.iter().any(|known| known.parse() == Ok(address))
}

impl Default for State {
    fn default() -> Self {
        let nics: [(_, _, &[_], _); 7] = [
            ("web1", "red", &["10.1.1.4", "fd00:1::4"], "h1"),
            ("web2", "red", &["10.1.1.5", "fd00:1::5"], "h2"),
            ("web3", "red", &["10.1.1.6", "fd00:1::6"], "h2"),
            ("app", "red", &["10.1.1.7", "fd00:1::7"], "h1"),
            ("blue1", "blue", &["10.1.1.4", "fd00:1::4"], "h2"),
            ("blue2", "blue", &["10.1.1.5", "fd00:1::5"], "h1"),
            ("green", "green", &["10.2.0.4"], "h2"),
        ];
        let nic = |(name, network, addresses, host)| Nic {
            name,
            network,
            addresses,
            host,
            exists: true,
            is_up: true,
            acl: None,
            is_back_end: name == "web1",
        };
        Self {
            nics: nics.map(nic).into(),
            acls: Default::default(),
            subnet_acl: None,
            is_peered: false,
            has_outbound_nat: true,
            has_static_route: false,
            balanced_ports: PORTS.into(),
        }
    }
}

impl Nic {
    pub fn is_red(&self) -> bool {
        self.network == "red"
    }

    fn works(&self) -> bool {
        self.exists && self.is_up
    }
}

impl State {
    /// The goal without the virtual gateway, which `FullLab` adds once the gateway runs.
    pub fn first_goal(&self) -> Goal {
        let mut goal = FullLab::goal();
        goal.0.retain(|name, _| {
            !["/networkInterfaces/", "/loadBalancers/", "/accessControlLists/"]
                .iter()
                .any(|it| name.starts_with(it))
        });
        goal.network("blue", 6000, &["10.1.1.0/24", "fd00:1::/64"]).network("green", 7000, &["10.2.0.0/24"]);
        goal.balancer("web", &VIP).forward("web", OPEN, OPEN, json!({}));
        self.balanced_ports.iter().for_each(|port| _ = goal.forward("web", *port, *port, json!({})));
        for (index, acl) in self.acls.iter().enumerate() {
            goal.acl(
                &format!("acl{index}"),
                if acl.denies_inbound { "Deny" } else { "Permit" },
                &acl.words(),
            );
        }
        for (number, nic) in self.nics.iter().enumerate().filter(|(_, nic)| nic.exists) {
            goal.nic(nic.name, nic.host, nic.network, nic.addresses);
            goal.set_nic(nic.name, "privateMacAddress", format!("0200000001{number:02}"));
            nic.acl.into_iter().for_each(|acl| _ = goal.attach_acl(nic.name, &format!("acl{acl}")));
            nic.is_back_end.then(|| goal.join(nic.name, "web"));
        }
        for acl in self.subnet_acl.map(|acl| link(&format!("/accessControlLists/acl{acl}"))).into_iter() {
            goal.set_subnets("red", &[0, 1], "accessControlList", acl);
        }
        self.is_peered.then(|| goal.peer_both("red", "green"));
        self.has_outbound_nat.then(|| goal.snat("web"));
        goal
    }

    pub fn goal(&self) -> Goal {
        let (mut goal, routes) =
            (self.first_goal(), Vec::from_iter(self.has_static_route.then_some("10.8.0.0/24")));
        goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &routes).tenant_router("red", &[SITE[0]]);
        goal
    }

    fn passes(&self, nic: &Nic, is_inbound: bool, remote: IpAddr, port: u16) -> bool {
        let mut acls = nic.acl.into_iter().chain(self.subnet_acl.filter(|_| nic.is_red()));
        nic.works() && acls.all(|acl| self.acls[acl].allows(is_inbound, remote, port))
    }

    /// The address that a party sends from, if it has one of that family.
    pub fn source(&self, party: Party, to: IpAddr) -> Option<IpAddr> {
        let addresses = match party {
            Party::Nic(index) => self.nics[index].addresses,
            Party::Client => &CLIENT,
            Party::Branch => &SITE[..1],
        };
        addresses.iter().flat_map(|it| it.parse::<IpAddr>()).find(|own| own.is_ipv4() == to.is_ipv4())
    }

    /// Predicts who receives a datagram. It does not cover a guest that sends to its own address or to the VIP.
    pub fn verdict(&self, from: Party, to: IpAddr, port: u16) -> Verdict {
        let Some(source) = self.source(from, to) else { return Verdict::default() };
        let only = |party, is_heard: bool| Verdict {
            hearers: Vec::from_iter(is_heard.then_some(party)),
            is_certain: is_heard,
        };
        // A load balancer picks any of the candidates, even one whose ACLs then deny the packet.
        let among = |is_candidate: &dyn Fn(&Nic) -> bool| {
            let candidates =
                || self.nics.iter().enumerate().filter(|(_, nic)| nic.works() && is_candidate(nic));
            let hearers = candidates().filter(|(_, nic)| self.passes(nic, true, source, port));
            let hearers: Vec<_> = hearers.map(|(index, _)| Party::Nic(index)).collect();
            Verdict { is_certain: !hearers.is_empty() && hearers.len() == candidates().count(), hearers }
        };
        let sender = match from {
            Party::Client => {
                return among(&|nic| {
                    nic.is_back_end && is_among(to, &VIP) && self.balanced_ports.contains(&port)
                });
            }
            Party::Branch => return among(&|nic| nic.is_red() && is_among(to, nic.addresses)),
            Party::Nic(index) => &self.nics[index],
        };
        if !self.passes(sender, false, to, port) {
            Verdict::default()
        } else if is_among(to, &CLIENT) {
            only(Party::Client, sender.is_back_end && self.has_outbound_nat)
        } else if is_among(to, &SITE) {
            only(Party::Branch, sender.is_red() && (is_among(to, &SITE[..1]) || self.has_static_route))
        } else {
            let is_peer = |nic: &Nic| self.is_peered && nic.network != "blue" && sender.network != "blue";
            among(&|nic| is_among(to, nic.addresses) && (nic.network == sender.network || is_peer(nic)))
        }
    }
}
