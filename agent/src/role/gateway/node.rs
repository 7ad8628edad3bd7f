//! `Gateway`, what a gateway has besides its switch: its tenants' network namespaces, each on a port of that, and a BGP
//! speaker that announces their tunnels' public addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use futures_util::future::select_all;
use southd_bgp::Speaker;
use southd_border::TenantFilters;
use southd_ipsec::Tunnel;
use southd_kernel::{Hooks, Kernel, Mounts, TenantNamespaces};
use southd_plan::tenant::{ConnectionPlan, GatewayNode, TenantPlan};
use southd_plan::{Uplink, fit_to_wiring};
use southd_protocol::ResourceRef;
use southd_protocol::dependencies::{Dirty, Scope};
use southd_protocol::goal::Changed;
use tokio::time::{Instant, sleep_until};

use super::connection::Evidence;
use super::directories::{namespaces, open_proxies};
use super::fence::{Fence, PLACEMENT_WAIT};
use super::instances::Instances;
use super::tenant::Tenant;
use crate::Error;
use crate::config::Config;
use crate::node::held_addresses::HeldAddresses;
use crate::node::machine;
use crate::node::step::Step;
use crate::role::host::Host;
use crate::role::programs::attachable;

/// The time between two readings of the tenants' links.
const READINGS: Duration = Duration::from_secs(1);

pub struct Gateway {
    pub tenants: BTreeMap<ResourceRef, Tenant>,
    pub instances: Instances,
    pub speaker: Speaker,
    pub outside: GatewayNode,
    /// Why a tunnel's address could not be added to the machine.
    pub unaddressed: Option<String>,
    /// Why the namespace of a tenant that has left could not be removed.
    pub unswept: Option<String>,
    filters: TenantFilters,
    pub tenant_netns: TenantNamespaces,
    started: Instant,
    pub fence: Fence,
    pub(super) is_planned: bool,
    /// The announced tunnel addresses, and the goal's revision when the last of them was added.
    addresses: (BTreeSet<IpAddr>, u64),
    /// Whether it has a BGP peer.
    pub(super) has_peers: bool,
    unroutable: BTreeSet<IpAddr>,
    rounds: Rounds,
}

/// The progress of a round of reading the tenants' links. It is kept here so that `changed` is cancel safe.
struct Rounds {
    due: Instant,
    unread: Vec<ResourceRef>,
    has_news: bool,
}

fn tunnel_name(tenant: &ResourceRef, connection: &ConnectionPlan) -> String {
    format!("{tenant}/networkConnections/{}", connection.id.as_str())
}

impl Gateway {
    pub fn load(config: &Config) -> Result<Self, Error> {
        let open = |path| Mounts::of(path).map_err(Error::file("enter the mount namespace", path));
        let mounts = config.mount_namespace.as_deref().map(open).transpose()?;
        Ok(Self {
            tenants: BTreeMap::new(),
            instances: Instances::new(open_proxies(
                config.haproxy.clone(),
                &config.directories.run,
                &config.flow_log.root,
            )),
            speaker: Speaker::start()?,
            outside: GatewayNode {
                node: config.node.clone(),
                external_name: config.external.clone(),
                external: None,
            },
            unaddressed: None,
            unswept: None,
            filters: TenantFilters::load()?,
            tenant_netns: TenantNamespaces::open(
                namespaces(&config.directories.run),
                mounts.unwrap_or_default(),
            )?,
            started: Instant::now(),
            fence: Fence::Open,
            is_planned: false,
            addresses: Default::default(),
            has_peers: false,
            unroutable: BTreeSet::new(),
            rounds: Rounds { due: Instant::now(), unread: Vec::new(), has_news: false },
        })
    }

    /// Says which gateway of the goal this is.
    pub(super) fn set_node(&mut self, node: &ResourceRef) {
        if self.outside.node != *node {
            (self.outside.node, self.is_planned) = (node.clone(), false);
        }
    }

    pub async fn apply(
        &mut self,
        host: &mut Host,
        step: &Step<'_>,
        changes: &[Changed],
        kernel: &mut Kernel,
    ) -> bool {
        if !step.has_goal || self.holds_back(step) {
            return host.apply(step, kernel).await && !self.holds_back(step);
        }
        self.replan(step, changes, kernel);
        host.set_site_tunnels(self.tunnels());
        let is_switched = host.apply(step, kernel).await;
        let addresses = self.connections().filter_map(|(_, connection)| connection.borrowed).collect();
        self.unaddressed = kernel.hold_addresses(&addresses).await.err().map(|error| error.to_string());
        let sites: Vec<_> = self.connections().filter_map(|(_, connection)| connection.destination).collect();
        self.unroutable = kernel.unroutable(sites.into_iter()).await;
        let is_built = self.apply_namespaces(host, kernel).await;
        self.announce(step, addresses, kernel);
        is_switched && is_built && self.unaddressed.is_none()
    }

    /// Whether the gateway is waiting for the controller before it touches its tenants. They may have failed over while
    /// it was down, and acting on the saved goal would take their sessions back.
    pub(super) fn holds_back(&self, step: &Step<'_>) -> bool {
        !self.is_planned
            && !step.is_current
            && step.facts.has_controller
            && self.started.elapsed() < PLACEMENT_WAIT
            && self.outside.has_siblings(step.validated.goal())
    }

    fn connections(&self) -> impl Iterator<Item = (&ResourceRef, &ConnectionPlan)> {
        let all = self
            .tenants
            .iter()
            .flat_map(|(name, tenant)| tenant.plan.connections.iter().map(move |it| (name, it)));
        all.filter(|(_, connection)| connection.way.is_some())
    }

    /// The IPsec tunnels to sites. Two tunnels with the same xfrm interface ID would get each other's packets, so both
    /// are left out.
    fn tunnels(&self) -> BTreeMap<String, Tunnel> {
        let all = || {
            self.connections().filter_map(|(tenant, it)| Some((tunnel_name(tenant, it), it.tunnel.as_ref()?)))
        };
        let mut seen = BTreeSet::new();
        let shared: BTreeSet<_> =
            all().map(|(_, tunnel)| tunnel.interface_id).filter(|id| !seen.insert(*id)).collect();
        all()
            .filter(|(_, it)| !shared.contains(&it.interface_id))
            .map(|(name, it)| (name, it.clone()))
            .collect()
    }

    fn replan(&mut self, step: &Step<'_>, changes: &[Changed], kernel: &Kernel) {
        let (goal, facts, name) = (step.validated.goal(), step.facts, &self.outside.external_name);
        let external = match facts.uplink.clone().filter(|_| *name == facts.uplink_name) {
            // Sites' VLANs are made on the trunk, or on the bridge that has taken that as its port.
            Some(uplink) => {
                let bridge = facts.wiring.routed.first().filter(|link| link.vlan == 0);
                let ifindex =
                    bridge.map(|link| link.ifindex).or(facts.wiring.trunk).unwrap_or(uplink.ifindex);
                Some(Uplink { ifindex, ..uplink })
            }
            None => machine::external(kernel, name),
        };
        let dirty = Dirty::of(goal, changes, std::iter::empty());
        self.instances.replan(goal, step.node, &dirty);
        let is_cut_off =
            [&facts.uplink, &external].iter().any(|link| link.as_ref().is_none_or(|it| !it.is_running));
        let was_closed = self.fence.is_closed();
        self.fence
            .update(is_cut_off && facts.has_controller && self.outside.has_siblings(goal), step.is_current);
        let is_all_due = !self.is_planned || was_closed || external != self.outside.external;
        (self.outside.external, self.is_planned) = (external, true);
        let placed: BTreeMap<_, _> = goal
            .tenants_of(&self.outside.node)
            .filter(|_| goal.agent_of(&self.outside.node) == step.node && !self.fence.is_closed())
            .collect();
        self.tenants
            .extract_if(.., |reference, _| !placed.contains_key(reference))
            .for_each(|(_, mut gone)| gone.stop_speaker());
        for (reference, tenant) in placed
            .into_iter()
            .filter(|(reference, _)| is_all_due || dirty.has(Scope::LocalVirtualGateway, reference))
        {
            let plan = TenantPlan::new(reference, tenant, goal, &self.outside);
            self.tenants.entry(reference.clone()).or_insert_with(Tenant::new).follow(plan);
        }
    }

    fn update_condition(&mut self, host: &Host) {
        let tunnels = host.tunnel_states().tunnels;
        for (reference, Tenant { plan, connection_states, faults, .. }) in &mut self.tenants {
            for (connection, state) in plan.connections.iter().zip(connection_states) {
                let evidence = Evidence {
                    fault: faults.ways.get(&connection.link).or(faults.whole.as_ref()),
                    tunnel: connection
                        .tunnel
                        .as_ref()
                        .and_then(|_| tunnels.get(&tunnel_name(reference, connection))),
                    is_unroutable: connection.destination.is_some_and(|site| self.unroutable.contains(&site)),
                };
                state.update_condition(connection, &evidence);
            }
        }
    }

    async fn apply_namespaces(&mut self, host: &mut Host, kernel: &Kernel) -> bool {
        self.update_condition(host);
        for (reference, tenant) in &mut self.tenants {
            let (mtu, is_open) = host.port_of(reference);
            tenant.assemble(mtu, is_open);
        }
        let swept = self.instances.sweep().await;
        let desired = self.tenants.values().map(|tenant| (tenant.plan.name.clone(), tenant.netns.clone()));
        let desired = desired.chain(self.instances.namespaces(host)).collect();
        let [ingress, egress] = self.filters.programs().map(|program| Some(attachable(program)));
        let mut faults = self.tenant_netns.apply(kernel, &desired, Hooks { ingress, egress }).await;
        let is_done = faults.is_empty() && swept.is_ok();
        self.instances.apply(host, &mut faults);
        for tenant in self.tenants.values_mut() {
            let before =
                std::mem::replace(&mut tenant.faults, faults.remove(&tenant.plan.name).unwrap_or_default());
            self.tenant_netns
                .namespace(&tenant.plan.name)
                .into_iter()
                .for_each(|home| tenant.start_speaker(home));
            self.rounds.has_news |= before != tenant.faults;
        }
        self.unswept = faults
            .pop_first()
            .and_then(|(name, faults)| Some(format!("{name} cannot be removed: {}", faults.whole?)))
            .or(swept.err());
        self.update_condition(host);
        is_done
    }

    /// Announces the tunnel addresses by BGP. A dead gateway's routes may outlive it, so the gateway that got an
    /// address later announces the lower MED.
    fn announce(&mut self, step: &Step<'_>, mut addresses: BTreeSet<IpAddr>, kernel: &Kernel) {
        addresses.retain(|address| kernel.addresses().iter().any(|(_, held)| held.addr() == *address));
        let revision = if addresses.is_subset(&self.addresses.0) { self.addresses.1 } else { step.revision };
        let most = u32::MAX - 1;
        let mut sessions = self.outside.sessions(step.validated.goal());
        fit_to_wiring(&mut sessions, &step.facts.wiring);
        self.has_peers = !sessions.peers.is_empty();
        self.speaker.apply(southd_bgp::Desired {
            announce: addresses.iter().map(|address| (*address).into()).collect(),
            med: step.facts.has_controller.then(|| most - (revision % u64::from(most)) as u32),
            forwarding_preserved: true,
            ..sessions
        });
        self.addresses = (addresses, revision);
    }

    /// Its tunnel addresses, if it has no BGP peer to announce them to.
    pub fn held_addresses(&self) -> HeldAddresses {
        match self.is_planned {
            true => HeldAddresses {
                local: if self.has_peers { BTreeSet::new() } else { self.addresses.0.clone() },
                ..HeldAddresses::default()
            },
            false => HeldAddresses::unknown(),
        }
    }

    /// Waits until a BGP session or a connection changes. It reads the tenants' links while it waits.
    pub async fn changed(&mut self) {
        let Self { fence, tenants, instances, speaker, tenant_netns, rounds, .. } = self;
        let (mut speakers, mut watched) = (vec![Box::pin(speaker.changed())], BTreeMap::new());
        for (reference, tenant) in tenants {
            rounds.has_news |= tenant.is_due();
            let Tenant { speaker, plan, netns, connection_states, .. } = tenant;
            speakers.extend(speaker.as_mut().map(|speaker| Box::pin(speaker.changed())));
            watched.insert(reference, (&*plan, &**netns, connection_states));
        }
        let read = async {
            while !(rounds.unread.is_empty() && std::mem::take(&mut rounds.has_news)) {
                if rounds.unread.is_empty() {
                    sleep_until(rounds.due).await;
                    (rounds.due, rounds.unread) =
                        (Instant::now() + READINGS, watched.keys().copied().cloned().collect());
                }
                if let Some((plan, netns, connection_states)) =
                    rounds.unread.last().and_then(|next| watched.get_mut(next))
                {
                    let (readings, now) = (tenant_netns.read(&plan.name, netns).await, SystemTime::now());
                    for (connection, state) in plan.connections.iter().zip(connection_states.iter_mut()) {
                        rounds.has_news |= readings
                            .get(&connection.link)
                            .is_some_and(|reading| state.note(reading.clone(), now));
                    }
                }
                rounds.unread.pop();
            }
        };
        tokio::select! {
            _ = select_all(speakers) => {}
            () = read => {}
            () = instances.proxies.changed() => {}
            () = fence.expiry() => {}
        }
    }
}
