//! The host role: the virtual switch on the VMs' ports, and the services for their guests, such as DHCP, DNS, health
//! checks and flow logs.

mod counters;
mod dhcp;
mod dns_sockets;
mod flow_log;
pub mod ipsec;
mod kernel;
mod migration;
mod neighbours;
mod open_connections;
mod probe_attempt;
mod prober;
mod snat_blocks;
mod snat_exhaustion;
mod tunnel_path;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use southd_ipsec::{Summary, Tunnel};
use southd_kernel::{Kernel, ServiceNetns};
use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_protocol::counters::Counts;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::health::{Check, Verdict};
use southd_protocol::resources::quotas::Table;
use southd_protocol::status::{Finding, StateCode, Status};
use southd_services::Resolver;
use southd_vswitch::{Error, Switch};
use tokio::sync::mpsc;

use self::dhcp::DhcpServer;
use self::dns_sockets::DnsSockets;
use self::flow_log::FlowLog;
use self::ipsec::IpsecTunnels;
use self::migration::Migration;
use self::neighbours::Neighbours;
use self::open_connections::OpenConnections;
use self::prober::{Prober, Target};
use self::snat_exhaustion::SnatExhaustion;
use self::tunnel_path::TunnelPath;
use super::programs::warn_of;
use crate::config::Config;
use crate::holders::Heard;
use crate::node::due::Due;
use crate::node::held_addresses::HeldAddresses;
use crate::node::shares::{Networks, Reading};
use crate::node::step::Step;
use crate::status::{self, Draft, Observed, SharedInputs};
use crate::store::metering::MeterStore;

/// A cheap summary of all that can change a host's counters.
#[derive(PartialEq)]
pub struct Activity {
    plans: u64,
    repairs: u64,
    lost_records: u64,
    packets_and_flows: (u64, u64),
}

/// A host's plan, and the targets that it is applied to.
pub struct Host {
    switch: Switch<ResourceRef>,
    pub(super) plan: Option<HostPlan>,
    /// How many times the plan has been made or changed.
    plans: u64,
    observed: Observed,
    prober: Prober,
    open_connections: OpenConnections,
    snat_exhaustion: SnatExhaustion,
    dhcp: DhcpServer,
    neighbours: Neighbours,
    /// The DNS server, and the service namespace that it listens in.
    resolver: Option<(Resolver, Arc<ServiceNetns>)>,
    dns_sockets: DnsSockets,
    flow_log: FlowLog,
    tunnels: IpsecTunnels,
    tunnel_path: TunnelPath,
    pub metering: MeterStore,
    pub migration: Migration,
    /// Whether every health check has had a result since the start. Until then, the results from before the restart
    /// stand.
    pub(super) is_warm: bool,
    /// For each NIC of an application gateway's instance, whether its proxy serves, once that is known.
    pub(super) proxies: BTreeMap<ResourceRef, Option<bool>>,
}

impl Host {
    pub fn load(config: &Config, heard: mpsc::Sender<Heard>) -> Result<Self, crate::Error> {
        let switch = Switch::load_sized(
            Some(&config.directories.bpf),
            config.max_flows,
            &config.table_sizes.of_maps(),
        )?;
        Ok(Self {
            dhcp: DhcpServer::open(&switch, heard)?,
            neighbours: Neighbours::default(),
            switch,
            plan: None,
            plans: 0,
            observed: Observed::default(),
            prober: Prober::default(),
            open_connections: OpenConnections::default(),
            snat_exhaustion: SnatExhaustion::default(),
            resolver: None,
            dns_sockets: DnsSockets::default(),
            flow_log: FlowLog::new(config.flow_log.clone()),
            tunnels: IpsecTunnels::start(config),
            tunnel_path: TunnelPath::new(config.tunnels),
            metering: MeterStore::load(&config.directories.state),
            migration: Migration::default(),
            is_warm: false,
            proxies: BTreeMap::new(),
        })
    }

    /// Gives the switch, DNS and the flow log each network's share. It is called after each new plan.
    pub fn share(&mut self, networks: &Networks) {
        let Some(plan) = &self.plan else { return };
        self.plans += 1;
        self.open_connections.follow(plan);
        self.switch.set_shares(networks.for_programs());
        let nic_networks = |is_needed: bool| plan.nic_networks().filter(move |_| is_needed).collect();
        self.dns_sockets.share(networks, nic_networks(plan.directory().is_some()));
        self.flow_log.share(networks, nic_networks(plan.flow_log_directory().is_some()));
    }

    pub fn usage(&self) -> Result<Reading, Error> {
        let mut reading = Reading::of(self.switch.shares())?;
        reading.add(Table::Sockets, &self.dns_sockets.lock().counter);
        reading.add(Table::Logs, &self.flow_log.shares);
        Ok(reading)
    }

    /// Makes the switch, the kernel and the services match the plan. Returns false if work remains.
    pub async fn apply(&mut self, step: &Step<'_>, kernel: &mut Kernel) -> bool {
        if let Some(plan) = &self.plan {
            self.tunnel_path.update(plan, &mut self.switch);
        }
        let (extras, unloaded) = kernel::prepare(self.plan.as_ref(), &step.facts.wiring, &mut self.switch);
        // The tables come first, so that a program finds its entries from its first packet.
        let mut tables = self.apply_tables(step);
        tables.extend(unloaded.map(|error| (step.node.clone(), error.to_string())));
        let addresses = southd_vswitch::service_addresses();
        let takes_over = self.plan.is_some() && self.is_taking_over();
        if takes_over {
            warn_of(self.switch.begin_takeover());
        }
        let outcomes =
            kernel.apply(&kernel::desired(step, self.plan.as_ref(), &self.switch, &extras, &addresses)).await;
        if takes_over {
            warn_of(self.switch.catch_up());
        }
        if let Some(plan) = &self.plan {
            kernel.allow_route_lookups(plan.tunnels_in_ipv6() || plan.translates_ipv6());
        }
        if takes_over && !kernel.has_stale_programs() {
            self.switch.end_takeover().into_iter().map(Err).for_each(warn_of);
            self.save_meters();
        }
        let ports = step.facts.ports.iter().map(|port| port.port.ifindex);
        let preceded = ports.filter(|index| kernel.is_preceded(*index)).collect();
        let unroutable = kernel.unroutable(self.plan.iter().flat_map(HostPlan::destinations)).await;
        self.observed = Observed {
            tables,
            upkeep: self.switch.audit.failure.clone(),
            kernel: outcomes,
            preceded,
            unroutable,
        };
        // The switch must know the link before the first probe leaves by it.
        let netns = kernel
            .service_netns()
            .filter(|(_, index)| step.facts.service_ifindex == Some(*index))
            .map(|(netns, _)| netns);
        if netns.is_some() || kernel.service_netns().is_none() {
            let was_passing = |check: &Check| !self.is_warm && step.health.passes(step.node, check);
            self.prober.apply(netns, self.targets(step.node), was_passing);
        }
        if let Err(error) = self.apply_dns(netns) {
            self.observed.kernel.annex = Some(format!("cannot listen for DNS: {error}"));
        }
        if let Some(plan) = &self.plan {
            self.dhcp.apply(plan, &self.switch);
            self.tunnels.set_to_nodes(&plan.encryption().tunnels);
        }
        self.write_flow_log(step);
        let has_blocks = match &self.plan {
            Some(plan) => snat_blocks::assign(plan.snat_ports(), step.facts, kernel).await,
            None => true,
        };
        has_blocks && self.observed.is_as_planned()
    }

    /// Tells the guests of the addresses that the last `apply` has given to another MAC.
    pub fn announce_moves(&mut self, goal: &Goal, changed: &[Changed]) {
        self.plan.iter().for_each(|plan| self.neighbours.announce_moves(goal, changed, plan, &self.switch));
    }

    /// The public addresses that it announces itself, for lack of a MUX.
    pub fn held_addresses(&self) -> HeldAddresses {
        let Some(plan) = &self.plan else { return HeldAddresses::unknown() };
        HeldAddresses::serving(
            plan.public_addresses().map(|(address, _)| address),
            &plan.sources(),
            plan.mtu(),
        )
    }

    pub fn plan(&self) -> Option<&HostPlan> {
        self.plan.as_ref()
    }

    pub fn switch(&self) -> &Switch<ResourceRef> {
        &self.switch
    }

    pub fn observed(&self) -> &Observed {
        &self.observed
    }

    /// Sets a gateway's IPsec tunnels to sites. strongSwan is left as it is until this has been called.
    pub fn set_site_tunnels(&mut self, tunnels: BTreeMap<String, Tunnel>) {
        self.tunnels.set_to_sites(tunnels);
    }

    /// The states of the IPsec tunnels to sites. `changed` returns when one changes.
    pub fn tunnel_states(&self) -> Summary {
        self.tunnels.of_sites()
    }

    /// The MTU of a tenant namespace's port, and whether the port has its programs attached.
    pub(super) fn port_of(&self, tenant: &ResourceRef) -> (u32, bool) {
        let port = self.plan.as_ref().and_then(|plan| plan.nics().get(tenant)?.port);
        (
            self.plan.as_ref().map_or(0, |plan| plan.mtu_of(tenant)),
            port.is_some_and(|port| !self.observed.kernel.links.contains_key(&port.ifindex)),
        )
    }

    /// Whether a local NIC's port is up, and is not blocked.
    pub(super) fn passes_traffic(&self, nic: &ResourceRef) -> bool {
        let nic = self.plan.as_ref().and_then(|plan| plan.nics().get(nic));
        nic.is_some_and(|nic| nic.is_running && nic.open_port().is_some())
    }

    fn apply_tables(&mut self, step: &Step<'_>) -> southd_vswitch::Outcomes<ResourceRef> {
        let Some(plan) = &self.plan else { return Default::default() };
        if step.facts.has_controller {
            warn_of(self.migration.export_departed(plan, &self.switch));
        }
        let (is_resync, outcomes) = (self.switch.audit.is_due, self.switch.apply_split(&plan.split_tables()));
        self.migration.forget_arrivals(plan);
        warn_of(self.migration.import_arrived(plan, &mut self.switch));
        if is_resync || self.snat_exhaustion.lacks_some(plan) {
            warn_of(self.snat_exhaustion.check(plan, &self.switch));
        }
        if self.metering.name(plan.meters()) || is_resync {
            self.save_meters();
        }
        outcomes
    }

    fn apply_dns(&mut self, netns: Option<&Arc<ServiceNetns>>) -> std::io::Result<()> {
        let wanted = netns.zip(self.plan.as_ref().and_then(HostPlan::directory));
        self.resolver.take_if(|(_, home)| wanted.is_none_or(|(netns, _)| !Arc::ptr_eq(home, netns)));
        let Some((netns, directory)) = wanted else { return Ok(()) };
        let (resolver, _) = match &mut self.resolver {
            Some(running) => running,
            None => self
                .resolver
                .insert((netns.within(|| Resolver::start_with(self.dns_sockets.permits()))??, netns.clone())),
        };
        resolver.apply(directory);
        Ok(())
    }

    fn read_meters(&mut self) -> Result<(), Error> {
        if self.plan.is_some() {
            self.metering.note(&self.switch.meters()?, jiff::Timestamp::now().as_second());
        }
        Ok(())
    }

    /// Saves the meters. A meter is removed from the kernel only once its last counts are on disk.
    pub fn save_meters(&mut self) {
        let read = self.read_meters();
        warn_of(read.and_then(|()| if self.metering.save() { self.switch.retire_meters() } else { Ok(()) }));
    }

    pub fn write_flow_log(&mut self, step: &Step<'_>) {
        if let Some(plan) = &self.plan {
            self.flow_log.write(step, plan, &self.switch);
        }
    }

    /// The health checks to run: those of the back ends that have a probe and no `obstacle`.
    fn targets(&self, node: &ResourceRef) -> BTreeMap<Check, Target> {
        let Some(plan) = &self.plan else { return BTreeMap::new() };
        let open = plan.checks().filter(|(check, _)| self.obstacle(node, plan, check).is_none());
        let targets = open.filter_map(|(check, probe)| {
            let (probe, alias) = probe?;
            Some((check.clone(), Target { probe: probe.clone(), alias }))
        });
        targets.collect()
    }

    /// Why a back end cannot take traffic, whatever its health check says.
    fn obstacle(&self, node: &ResourceRef, plan: &HostPlan, check: &Check) -> Option<&'static str> {
        let Observed { tables, kernel, .. } = &self.observed;
        let Some((nic, port)) = plan.nics().get(&check.nic).and_then(|nic| Some((nic, nic.port?))) else {
            return Some("its VM is off");
        };
        let mut owners =
            [node, &check.resource_ref, &check.nic].into_iter().chain(&nic.network).chain(&nic.acls);
        if nic.blocked || !nic.is_running {
            Some("its port is down or blocked")
        } else if plan.underlay_findings().iter().any(|finding| finding.status == Status::Failure) {
            Some("its host's uplink or provider address does not work")
        } else if owners.any(|owner| tables.contains_key(owner))
            || kernel.tunnel.is_some()
            || kernel.links.contains_key(&port.ifindex)
        {
            Some("its host cannot program it")
        } else {
            None
        }
    }

    /// The health of each local back end. It is `None` until all have been checked once.
    pub fn verdicts(&mut self, node: &ResourceRef) -> Option<Vec<Verdict>> {
        let plan = self.plan.as_ref()?;
        let verdicts = plan.checks().filter_map(|(check, probe)| {
            let failure = match self.obstacle(node, plan, check) {
                Some(obstacle) => Some(obstacle.to_owned()),
                None if let Some(is_serving) = self.proxies.get(&check.nic) => {
                    (!(*is_serving)?).then(|| "its HAProxy does not run".to_owned())
                }
                // A back end that cannot be checked counts as healthy, and its load balancer's state says why it is not
                // checked.
                None if probe.is_none() || self.observed.kernel.annex.is_some() => None,
                None => self.prober.result(check)?,
            };
            Some(Verdict { check: check.clone(), failure })
        });
        let verdicts: Vec<_> = verdicts.collect();
        self.is_warm |= verdicts.len() == plan.checks().count();
        self.is_warm.then_some(verdicts)
    }

    pub fn take_replanned(&mut self) -> BTreeSet<ResourceRef> {
        let mut replanned = self.plan.as_mut().map(HostPlan::take_replanned).unwrap_or_default();
        replanned.append(&mut self.snat_exhaustion.changed);
        replanned
    }

    pub fn shared_inputs(&self, step: &Step<'_>) -> Option<SharedInputs> {
        status::host::shared_inputs(step.node, self.plan.as_ref()?, &self.observed, self.is_warm)
            .filter(|_| step.announcer_failure.is_none())
    }

    pub fn findings(&self, step: &Step<'_>, due: Due) -> Draft<'_> {
        let mut draft = match &self.plan {
            Some(plan) => status::host::findings(step, plan, &self.observed, self.is_warm, due),
            None => Draft::new(due),
        };
        if let Some(plan) = &self.plan {
            status::encryption::add(
                &mut draft,
                step.node,
                plan.encryption(),
                &self.observed,
                &self.tunnels.of_all(),
            );
        }
        self.snat_exhaustion.findings().for_each(|(nic, finding)| draft.add(nic, [finding]));
        let troubles = self.metering.troubles().chain(self.flow_log.troubles());
        draft.add(
            step.node,
            troubles.map(|trouble| Finding::warning(StateCode::PolicyConfigurationFailure, trouble)),
        );
        draft
    }

    /// Waits until a health check or an IPsec tunnel changes. It serves DHCP while it waits.
    pub async fn changed(&mut self) {
        tokio::select! {
            () = self.prober.changed() => {}
            () = self.tunnels.changed() => {}
            port = self.dhcp.serve(&self.switch) => self.migration.note_arrival(port),
        }
    }

    pub fn request_resync(&mut self, thorough: bool) {
        self.switch.audit.make_due(thorough);
    }

    pub fn has_drifted(&mut self) -> bool {
        self.switch.has_drifted()
    }

    pub fn is_taking_over(&self) -> bool {
        self.switch.is_taking_over()
    }

    pub fn activity(&self, repairs: u64) -> Option<Activity> {
        // With a shaper there is no summary: a packet is counted before it is queued, and filtered and metered later.
        self.plan
            .as_ref()
            .filter(|plan| plan.qos().shaper.is_none() && !self.open_connections.is_changing())?;
        Some(Activity {
            plans: self.plans,
            repairs: repairs + self.switch.audit.repairs,
            lost_records: self.flow_log.lost.values().sum(),
            packets_and_flows: self.switch.activity().ok()?,
        })
    }

    pub fn counters(
        &mut self,
        step: &Step<'_>,
        repairs: u64,
    ) -> Result<BTreeMap<ResourceRef, Counts>, Error> {
        self.read_meters()?;
        let Some(plan) = &self.plan else { return Ok(BTreeMap::new()) };
        let repairs = repairs + self.switch.audit.repairs;
        let mut all = counters::read(step.node, step.validated.goal(), plan, &self.switch, repairs)?;
        self.open_connections.add_to(&mut all, plan, &self.switch)?;
        let mut totals = self.metering.totals();
        all.extend(
            plan.networks().filter_map(|(network, _)| Some((network.clone(), totals.remove(network)?))),
        );
        for (reference, nic) in
            plan.nics().iter().filter(|(_, nic)| nic.network.is_some() && plan.flow_log_directory().is_some())
        {
            let lost = self.switch.lost_records(nic.id)? + self.flow_log.lost.get(&nic.id).unwrap_or(&0);
            all.entry(reference.clone()).or_default().insert("LostAuditRecords".into(), lost);
        }
        Ok(all)
    }
}
