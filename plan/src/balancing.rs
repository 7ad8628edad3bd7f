//! A host's part in load balancing: NAT, SNAT and health checks for its own back ends, and the balancing of its
//! networks' internal VIPs.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::goal::{Backend, Goal, LbService, Service};
use southd_protocol::health::{Check, Health};
use southd_protocol::resources::balancing_rule::{self, Transport};
use southd_protocol::resources::quotas::Table;
use southd_protocol::resources::{BalancerManager, Mux, Probe};
use southd_protocol::{ResourceRef, Vni};
use southd_tables::balancer::{Group, Groups};
use southd_tables::switch::{HOST_SNAT_BLOCK, Idle, Inbound, Listener, Nat, Outbound, PublicEndpoint};

use crate::entries::Entries;
use crate::host_snat::HostSnat;
use crate::lb_services::{self, Summary};
use crate::nic::{self, LocalAddress};
use crate::replanned::Replanned;

const _: () = assert!(southd_protocol::limits::SNAT_BLOCKS == southd_tables::switch::MAX_SNAT_BLOCKS);

const ICMP: [u8; 2] = [1, 58];
/// The idle timeout of SNAT from the host's address, which is that of an outbound rule by default.
const HOST_SNAT_IDLE: Idle = Idle { seconds: 240, resets: false };

/// The load balancing of one host.
#[derive(Debug, Default, PartialEq)]
pub struct Balancing {
    pub lb_services: BTreeMap<ResourceRef, HostLbService>,
    pub nat: Arc<Nat<ResourceRef>>,
    /// What the load balancers add to each network's plan.
    pub additions: BTreeMap<ResourceRef, Additions>,
    /// The local addresses that get health checks.
    pub probed: BTreeSet<LocalAddress>,
    pub(crate) host_snat: HostSnat,
    /// Whether the goal has no MUX, so that the host itself takes the packets for its NICs' public addresses.
    pub(crate) lacks_mux: bool,
}

/// What load balancing adds to one network: its internal VIPs, and its addresses that use NAT.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Additions {
    pub vips: BTreeSet<IpAddr>,
    pub translated: BTreeSet<LocalAddress>,
    /// Floating IPs: for each NIC and VIP that its guest holds, the NIC's own address.
    pub floating: BTreeMap<LocalAddress, IpAddr>,
}

/// A host's part of one load balancer or public address.
#[derive(Debug, PartialEq)]
pub struct HostLbService {
    pub summary: Summary,
    /// The local back ends, whose health this host reports.
    pub checks: BTreeMap<Check, LocalCheck>,
    /// The local NICs that are in its pools.
    pub members: BTreeMap<ResourceRef, PoolMember>,
    nat: Nat<()>,
    additions: BTreeMap<ResourceRef, Additions>,
    group: Option<(u64, Arc<Group<ResourceRef>>)>,
}

/// A local NIC as a member of one load balancer's pools.
#[derive(Debug, PartialEq)]
pub struct PoolMember {
    /// The NIC's number in the switch.
    pub id: u64,
    pub vips: BTreeSet<IpAddr>,
    /// Whether each of its addresses in those pools has the weight 0.
    pub is_draining: bool,
}

#[derive(Debug, PartialEq)]
pub struct LocalCheck {
    pub at: LocalAddress,
    pub probe: Option<Probe>,
}

/// What a load balancer or public address is planned from.
pub(crate) struct BalancingInputs<'a> {
    pub node: &'a ResourceRef,
    pub goal: &'a Goal,
    pub health: &'a Health,
    /// The networks of this host's NICs, and their peers.
    pub networks: &'a BTreeSet<ResourceRef>,
    pub has_controller: bool,
}

impl Balancing {
    /// Plans again the services in `dirty`, or all if it is `None`, and notes their resources in `replanned`.
    pub(crate) fn replan(
        &mut self,
        inputs: &BalancingInputs<'_>,
        dirty: Option<BTreeSet<ResourceRef>>,
        replanned: &mut Replanned,
    ) {
        let is_all = dirty.is_none();
        let plan = |owner: &_, lb_service: LbService<'_>| HostLbService::plan(inputs, owner, lb_service);
        let replaced = lb_services::replan(&mut self.lb_services, inputs.goal, dirty, plan);
        for (owner, old) in &replaced {
            let public_ips =
                old.iter().chain(self.lb_services.get(owner)).flat_map(|part| part.summary.public_ips());
            replanned.0.extend(public_ips.chain([owner]).cloned());
        }
        if is_all || !replaced.is_empty() {
            self.join(inputs.goal);
        }
    }

    /// Whether `set_direct` would change nothing.
    pub(crate) fn has_direct(&self, goal: &Goal, host_snat: &HostSnat) -> bool {
        (goal.all::<Mux>().next().is_none(), host_snat) == (self.lacks_mux, &self.host_snat)
    }

    /// Takes what decides the translations that need no MUX.
    pub(crate) fn set_direct(&mut self, goal: &Goal, host_snat: HostSnat) {
        if !self.has_direct(goal, &host_snat) {
            (self.lacks_mux, self.host_snat) = (goal.all::<Mux>().next().is_none(), host_snat);
            self.join(goal);
        }
    }

    /// Merges all services into the host's NAT tables. If two give SNAT to the same address, the first wins.
    fn join(&mut self, goal: &Goal) {
        fn adopt<K: Ord + Copy, V: Clone>(
            all: &mut BTreeMap<K, (ResourceRef, V)>,
            own: &BTreeMap<K, ((), V)>,
            owner: &ResourceRef,
        ) {
            for (key, ((), value)) in own {
                all.entry(*key).or_insert_with(|| (owner.clone(), value.clone()));
            }
        }

        let (mut nat, mut probed) = (Nat::default(), BTreeSet::new());
        self.additions.clear();
        for (owner, part) in &self.lb_services {
            adopt(&mut nat.inbound, &part.nat.inbound, owner);
            let further = part.nat.further_blocks.iter().filter(|(key, _)| !nat.outbound.contains_key(key));
            nat.further_blocks.extend(further.map(|(key, blocks)| (*key, blocks.clone())));
            adopt(&mut nat.outbound, &part.nat.outbound, owner);
            if self.lacks_mux {
                adopt(&mut nat.direct, &part.nat.direct, owner);
            }
            nat.reserved.extend(part.nat.reserved.keys().map(|listener| (*listener, owner.clone())));
            for (network, own) in &part.additions {
                let all = self.additions.entry(network.clone()).or_default();
                all.vips.extend(&own.vips);
                all.translated.extend(&own.translated);
                all.floating.extend(&own.floating);
            }
            probed.extend(part.checks.values().filter(|check| check.probe.is_some()).map(|check| check.at));
        }
        for rule in &self.host_snat.rules {
            let ((nic, private), ports) =
                (rule.private, rule.first_port..=rule.first_port + (HOST_SNAT_BLOCK - 1));
            let to = Outbound { address: rule.public, block: Some((ports, HOST_SNAT_IDLE)) };
            let with_ports = [Transport::Tcp, Transport::Udp].into_iter().filter_map(Transport::number);
            for protocol in with_ports.chain([ICMP[usize::from(private.is_ipv6())]]) {
                nat.outbound
                    .entry((nic, private, Some(protocol)))
                    .or_insert_with(|| (rule.nic.clone(), to.clone()));
            }
            nat.direct.insert((rule.public, Some(rule.first_port)), (rule.nic.clone(), rule.replies_to));
            self.additions.entry(rule.network.clone()).or_default().translated.insert(rule.private);
        }
        for (reference, manager) in goal.all::<BalancerManager>().filter(|_| !nat.outbound.is_empty()) {
            nat.exemptions.extend(manager.exemptions.iter().map(|prefix| (*prefix, reference.clone())));
        }
        self.nat = Arc::new(nat);
        self.probed = probed;
    }

    pub(crate) fn groups(&self) -> Groups<ResourceRef> {
        self.lb_services.values().filter_map(|part| part.group.clone()).collect()
    }
}

fn idle(idle: balancing_rule::Idle) -> Idle {
    Idle { seconds: idle.seconds, resets: idle.resets }
}

fn local_address(backend: &Backend<'_>) -> LocalAddress {
    (nic::id(backend.nic, Some(backend.network)), backend.address)
}

fn listeners(service: &Service<'_>) -> impl Iterator<Item = Listener> {
    service.listeners().map(|(protocol, port)| Listener { vip: service.vip.address, protocol, port })
}

impl HostLbService {
    /// The network that it is charged to: that of its VIPs or its back ends.
    pub(crate) fn network(&self) -> Option<&ResourceRef> {
        self.additions.keys().next()
    }

    pub(crate) fn demand(&self) -> Entries {
        let probes =
            (Table::Probes.into(), self.checks.values().filter(|check| check.probe.is_some()).count());
        let balanced = self.group.iter().flat_map(|(_, group)| group.demand());
        let direct = (Table::Endpoints.into(), self.nat.direct.len());
        Entries::named(self.nat.demand().into_iter().chain(balanced).chain([probes, direct]))
    }

    fn plan(
        inputs: &BalancingInputs<'_>,
        owner: &ResourceRef,
        mut lb_service: LbService<'_>,
    ) -> Option<Self> {
        let is_local = |backend: &&Backend<'_>| backend.server == Some(inputs.node);
        let is_balanced_here =
            |network: Option<&ResourceRef>| network.is_some_and(|it| inputs.networks.contains(it));
        lb_service.outlets.retain(|snat| is_local(&&snat.backend));
        let with_snat: BTreeSet<_> = lb_service.outlets.iter().map(|snat| snat.vip.address).collect();
        let mut nat = Nat::default();
        for service in &lb_service.services {
            if let Some(holder) = service.holder(&inputs.health.holders).filter(|holder| is_local(&holder)) {
                let endpoint = PublicEndpoint { vni: holder.vni.map(Vni::get), mac: holder.mac.0 };
                nat.direct.insert((service.vip.address, None), ((), endpoint));
            }
        }
        let in_the_way =
            lb_service.services.iter().filter(|service| with_snat.contains(&service.vip.address));
        nat.reserved.extend(in_the_way.flat_map(listeners).filter(|at| at.port.is_some()).map(|at| (at, ())));
        lb_service.narrow(|service, backend| is_balanced_here(service.vip.network) || is_local(&backend));
        lb_service
            .services
            .retain(|service| is_balanced_here(service.vip.network) || !service.backends.is_empty());
        let in_use: BTreeSet<_> =
            lb_service.services.iter().map(|service| service.vip.address).chain(with_snat).collect();
        lb_service.vips.retain(|vip| is_balanced_here(vip.network) || in_use.contains(&vip.address));
        if lb_service.vips.is_empty() {
            return None;
        }

        let internal = || lb_service.services.iter().filter(|service| service.vip.network.is_some());
        let group =
            lb_services::group(owner, internal(), inputs.health, |backend| backend.server.map(|_| None));
        let mut part = Self {
            summary: Summary::of(inputs.goal, owner, &lb_service, inputs.health),
            checks: BTreeMap::new(),
            members: BTreeMap::new(),
            nat,
            additions: BTreeMap::new(),
            group: (!group.services.is_empty()).then(|| (owner.fingerprint(&[]), Arc::new(group))),
        };
        let warning =
            lb_services::missing_health_warning(inputs.node, internal()).filter(|_| !inputs.has_controller);
        part.summary.assessment.findings.extend(warning);
        for (vip, network) in lb_service.vips.iter().filter_map(|vip| Some((vip.address, vip.network?))) {
            part.additions.entry(network.clone()).or_default().vips.insert(vip);
        }
        for service in &lb_service.services {
            service
                .backends
                .iter()
                .filter(is_local)
                .for_each(|backend| part.add_inbound(owner, service, backend));
        }
        for snat in &lb_service.outlets {
            let (nic, private) = part.add_backend(owner, None, &snat.backend);
            let to = Outbound {
                address: snat.vip.address,
                block: Some((snat.ports.clone(), idle(snat.rule.idle))),
            };
            let is_all = snat.rule.protocol == Transport::All;
            let with_ports =
                [Transport::Tcp, Transport::Udp].into_iter().filter(|it| is_all || *it == snat.rule.protocol);
            let ping = is_all.then_some(ICMP[usize::from(private.is_ipv6())]);
            for protocol in with_ports.filter_map(Transport::number).chain(ping) {
                let key = (nic, private, Some(protocol));
                let (_, first) = part.nat.outbound.entry(key).or_insert_with(|| ((), to.clone()));
                if first.address == to.address
                    && first.block.as_ref().is_some_and(|(ports, _)| *ports != snat.ports)
                {
                    let further = part.nat.further_blocks.entry(key).or_default();
                    further.extend(Some(*snat.ports.start()).filter(|start| !further.contains(start)));
                }
            }
        }
        Some(part)
    }

    fn add_backend(
        &mut self,
        owner: &ResourceRef,
        probe: Option<&Probe>,
        backend: &Backend<'_>,
    ) -> LocalAddress {
        let at = local_address(backend);
        self.additions.entry(backend.network.clone()).or_default().translated.insert(at);
        let check = LocalCheck { at, probe: probe.cloned() };
        self.checks.insert(Check::of(owner, probe, backend), check);
        at
    }

    fn add_inbound(&mut self, owner: &ResourceRef, service: &Service<'_>, backend: &Backend<'_>) {
        let ((nic, private), vip) = (self.add_backend(owner, service.probe, backend), service.vip.address);
        let is_floating = service.rule.is_some_and(|rule| rule.is_floating);
        let to = Inbound {
            address: if is_floating { vip } else { private },
            port: service.rule.and_then(|rule| rule.backend_port),
            is_internal: service.vip.network.is_some(),
            idle: service.rule.map(|rule| idle(rule.idle)),
        };
        self.nat.inbound.extend(listeners(service).map(|listener| ((nic, listener), ((), to))));
        if service.rule.is_none() {
            self.nat.outbound.insert((nic, private, None), ((), Outbound { address: vip, block: None }));
        }
        if service.has_pool() {
            let member = PoolMember { id: nic, vips: BTreeSet::new(), is_draining: true };
            let member = self.members.entry(backend.nic.clone()).or_insert(member);
            member.vips.insert(vip);
            member.is_draining &= service.drains(backend);
        }
        if is_floating {
            self.additions.entry(backend.network.clone()).or_default().floating.insert((nic, vip), private);
        }
    }
}
