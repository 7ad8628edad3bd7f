//! The MUX role: the XDP load balancer on the uplink, and the announcement of the VIPs which it forwards, by BGP or
//! else by ARP and neighbour discovery.

mod counters;
mod election;
mod heartbeat;
pub mod hosted;
pub mod ready_vips;
mod uplinks;

use std::collections::BTreeSet;
use std::fs::File;
use std::net::IpAddr;
use std::path::PathBuf;

use southd_bgp::Speaker;
use southd_kernel::{Desired, Hooks, Kernel};
use southd_mux::Hook;
use southd_plan::MuxPlan;
use southd_protocol::ResourceRef;
use southd_protocol::status::{Finding, Status};

use self::counters::MuxCounters;
use self::election::Election;
use self::ready_vips::{DRAINED, Ready};
use super::programs::{attachable, warn_of};
use crate::Error;
use crate::config::Config;
use crate::node::counters::Counters;
use crate::node::due::Due;
use crate::node::held_addresses::HeldAddresses;
use crate::node::shares::Networks;
use crate::node::step::Step;
use crate::status::mux::{Layer2, Publication};
use crate::status::{self, Draft, Observed, SharedInputs};
use crate::store::files::remove_if_there;

/// A MUX's plan, and the targets that it is applied to.
pub struct Mux {
    target: southd_mux::Mux<ResourceRef>,
    pub(super) plan: Option<MuxPlan>,
    observed: Observed,
    /// Whether the XDP program is attached to an uplink.
    is_attached: bool,
    /// The findings about XDP on each uplink.
    of_uplinks: Vec<Finding>,
    speaker: Speaker,
    /// Its part in sharing out the VIPs, if it has no BGP peer, and the VIPs that it then holds.
    election: Option<Election>,
    pub holding: HeldAddresses,
    /// Whether the previous agent's XDP program was still attached at the start.
    was_forwarding: bool,
    /// The VIPs that it can forward. They are announced unless the MUX is drained.
    ready: Ready,
    state_dir: PathBuf,
    is_drained: bool,
    /// Whether it runs beside a host, whose switch has the tunnel device.
    is_hosted: bool,
    counters: MuxCounters,
    /// The services whose VIPs may have become ready, or ceased to be.
    unannounced: Due,
    /// Whether the MUX was forwarding, and what it observed, when the VIPs' readiness was last decided.
    judged_by: (bool, Observed),
    /// The resources that were planned again, and whose status has not been updated yet.
    replanned: BTreeSet<ResourceRef>,
}

impl Mux {
    pub fn load(config: &Config, kernel: &Kernel) -> Result<Self, Error> {
        let links = uplinks::xdp_links(&kernel.wiring(&config.uplinks)).into_iter();
        let was_forwarding =
            links.filter_map(|index| kernel.link(index)?.xdp).any(|xdp| southd_mux::is_own_xdp(xdp.id));
        let sizes = config.table_sizes.of_maps();
        let mut target =
            southd_mux::Mux::load_sized(Some(&config.directories.bpf), config.max_flows, &sizes)?;
        target.set_copies_dscp(config.tunnels.copies_dscp);
        target.set_hosted(config.is_hosted);
        Ok(Self {
            target,
            plan: None,
            observed: Observed::default(),
            is_attached: false,
            of_uplinks: Vec::new(),
            speaker: Speaker::start()?,
            election: None,
            holding: HeldAddresses::unknown(),
            was_forwarding,
            ready: Ready::load(&config.directories.state, was_forwarding),
            state_dir: config.directories.state.clone(),
            is_drained: config.directories.state.join(DRAINED).exists(),
            is_hosted: config.is_hosted,
            counters: MuxCounters::new(),
            unannounced: Due::All,
            judged_by: Default::default(),
            replanned: BTreeSet::new(),
        })
    }

    /// Gives the data path each network's share of the flow table. It is called after each new plan.
    pub fn share(&mut self, networks: &Networks) {
        self.target.set_shares(networks.for_programs());
    }

    /// Makes the data path and the BGP announcements match the plan. Returns false if work remains.
    pub async fn apply(&mut self, step: &Step<'_>, kernel: &mut Kernel) -> bool {
        let Some(plan) = &mut self.plan else { return true };
        let replanned = plan.take_replanned();
        self.unannounced.add(replanned.iter().cloned());
        self.counters.replanned.extend(replanned.iter().cloned());
        self.replanned.extend(replanned);
        let (wiring, is_layer2) = (&step.facts.wiring, plan.layer2_group(step.validated.goal()).is_some());
        self.target.set_uplinks(uplinks::for_programs(wiring, kernel));
        let mut tables = self.target.apply_sharded(&plan.sharded_tables(false));
        warn_of(self.target.begin_takeover());
        let program = |hook| attachable(self.target.program(hook));
        let (xdp, xdp_links) = (program(Hook::Xdp), uplinks::xdp_links(wiring));
        let desired = Desired {
            tunnel: Some(Hooks {
                ingress: Some(program(Hook::FromTunnel)),
                egress: (is_layer2 || (plan.uses_nvgre() && !self.is_hosted))
                    .then(|| program(Hook::ToTunnel)),
            }),
            xdp: xdp_links.first().map(|index| (*index, xdp)),
            xdp_links: xdp_links.clone(),
            links: uplinks::hooks(wiring, program(Hook::FromUplink), program(Hook::ToUplink)),
            ..Desired::default()
        };
        let outcomes = kernel.apply(&desired).await;
        self.is_attached =
            xdp_links.iter().filter_map(|index| kernel.link(*index)?.xdp).any(|it| it.id == xdp.id);
        self.of_uplinks = uplinks::findings(wiring, kernel, xdp.id);
        if plan.uses_nvgre() {
            kernel.allow_route_lookups(plan.hosts().any(|host| host.is_ipv6()));
        }
        if !kernel.has_stale_programs() {
            self.target.end_takeover().into_iter().map(Err).for_each(warn_of);
        }
        // Only attaching shows which mode the driver allows.
        if self.target.set_uplinks(uplinks::for_programs(wiring, kernel)) {
            tables = self.target.apply_sharded(&plan.sharded_tables(false));
        }
        let unroutable = kernel.unroutable(plan.hosts()).await;
        let uplinks = wiring.routed.iter().map(|link| link.ifindex);
        let preceded = uplinks.filter(|index| kernel.is_preceded(*index)).collect();
        self.observed = Observed {
            tables,
            upkeep: self.target.audit.failure.clone(),
            kernel: outcomes,
            preceded,
            unroutable,
        };

        // The tables must name the tunnel that is there now. If they do not, this is about to be called again.
        if kernel.tunnel().map(|link| link.index) == step.facts.tunnel_ifindex {
            self.announce(step);
        }
        self.observed.is_as_planned()
    }

    /// Updates the announcements. A VIP is announced once it can be forwarded. It then stays announced until it is
    /// deleted or withdrawn for its health, or this MUX can reach none of its hosts.
    fn announce(&mut self, step: &Step<'_>) {
        let Some(plan) = &self.plan else { return };
        let faults = status::mux::faults(step, plan, &self.observed);
        let forwards = self.is_attached && faults.iter().all(|fault| fault.status < Status::InProgress);
        if (forwards, &self.observed) != (self.judged_by.0, &self.judged_by.1) {
            (self.unannounced, self.judged_by) = (Due::All, (forwards, self.observed.clone()));
        }
        let owners = match self.unannounced.take() {
            Due::All => plan.lb_services().keys().chain(self.ready.owners()).cloned().collect(),
            Due::Only(owners) => owners,
        };
        let ready = &self.ready;
        let ready_vips = |owner: ResourceRef| {
            let lb_service = plan
                .lb_services()
                .get(&owner)
                .filter(|it| forwards && !it.is_cut_off(&self.observed.unroutable));
            let is_written = !self.observed.tables.contains_key(&owner);
            let vips = lb_service.into_iter().flat_map(|lb_service| {
                let is_ready = move |vip: &IpAddr| {
                    !lb_service.withdrawn.contains(vip)
                        && ((is_written && !lb_service.awaited.contains(vip)) || ready.contains(*vip))
                };
                lb_service.summary.vips.iter().map(|vip| vip.address).filter(is_ready)
            });
            (owner, vips.collect())
        };
        let lists = owners.into_iter().map(ready_vips).collect();
        self.ready.update(lists);
        let sessions = southd_bgp::Desired {
            forwarding_preserved: self.was_forwarding,
            ..plan.sessions(step.validated.goal())
        };
        let prefixes = if self.is_drained { Default::default() } else { self.ready.prefixes().clone() };
        self.speaker.apply_sharded(sessions, prefixes);

        let Some(group) = plan.layer2_group(step.validated.goal()) else {
            (self.election, self.holding) = (None, HeldAddresses::default());
            return;
        };
        let election = self.election.get_or_insert_with(|| Election::new(self.was_forwarding));
        election.update(group, forwards, self.is_drained);
        match election.held(step.node, self.ready.vips()) {
            Some(held) => {
                let holding = HeldAddresses::serving(held.into_iter(), &plan.sources(), plan.mtu());
                self.holding = HeldAddresses { round: election.round, ..holding };
            }
            None => self.holding.is_partial = true,
        }
    }

    /// The MUXes that are taken for dead, as their heartbeats have stopped.
    pub fn silent_siblings(&self) -> impl Iterator<Item = &ResourceRef> {
        self.election.iter().flat_map(Election::silent)
    }

    /// The VIPs that it holds, if it announces them by ARP and neighbour discovery.
    pub fn held(&self) -> Option<Vec<IpAddr>> {
        self.election.as_ref().map(|_| self.holding.addresses().collect())
    }

    /// Drains the MUX, or ends the drain. It takes effect at the next `apply`, and lasts through restarts.
    pub fn set_drained(&mut self, is_drained: bool) -> Result<(), Error> {
        let path = self.state_dir.join(DRAINED);
        match is_drained {
            true => drop(File::create(&path).map_err(Error::file("write", &path))?),
            false => remove_if_there(&path)?,
        }
        File::open(&self.state_dir)
            .and_then(|directory| directory.sync_all())
            .map_err(Error::file("write", &path))?;
        self.is_drained = is_drained;
        Ok(())
    }

    /// Ends its BGP sessions in a way that makes the routers drop its routes at once.
    pub fn withdraw(&self) {
        self.speaker.apply(Default::default());
    }

    pub fn is_drained(&self) -> bool {
        self.is_drained
    }

    pub fn plan(&self) -> Option<&MuxPlan> {
        self.plan.as_ref()
    }

    pub fn target(&self) -> &southd_mux::Mux<ResourceRef> {
        &self.target
    }

    pub fn observed(&self) -> &Observed {
        &self.observed
    }

    pub fn announced(&self) -> impl Iterator<Item = IpAddr> {
        self.ready.vips().filter(|_| !self.is_drained)
    }

    pub fn speaker(&self) -> &Speaker {
        &self.speaker
    }

    pub fn take_replanned(&mut self) -> BTreeSet<ResourceRef> {
        std::mem::take(&mut self.replanned)
    }

    fn with_publication<T>(&self, read: impl FnOnce(&Publication<'_>) -> T) -> T {
        let (sessions, is_ready) = (&self.speaker.summary(), &|vip| self.ready.contains(vip));
        let layer2 = self
            .election
            .as_ref()
            .map(|it| Layer2 { obstacle: it.obstacle(), of_siblings: it.findings().collect() });
        read(&Publication {
            layer2,
            of_uplinks: &self.of_uplinks,
            sessions,
            is_ready,
            is_drained: self.is_drained,
        })
    }

    pub fn shared_inputs(&self, step: &Step<'_>) -> Option<SharedInputs> {
        let plan = self.plan.as_ref()?;
        Some(self.with_publication(|it| status::mux::shared_inputs(step, plan, &self.observed, it)))
    }

    pub fn findings(&self, step: &Step<'_>, due: Due) -> Draft<'_> {
        let Some(plan) = &self.plan else { return Draft::new(due) };
        self.with_publication(|it| status::mux::findings(step, plan, &self.observed, it, due))
    }

    pub async fn changed(&mut self) {
        match &mut self.election {
            Some(election) => election.changed().await,
            None => self.speaker.changed().await,
        }
    }

    pub fn request_resync(&mut self, thorough: bool) {
        self.target.audit.make_due(thorough);
    }

    pub fn has_drifted(&mut self) -> bool {
        self.target.has_drifted()
    }

    pub fn is_taking_over(&self) -> bool {
        self.target.is_taking_over()
    }

    pub fn counters(&mut self, step: &Step<'_>, repairs: u64) -> Result<Counters, southd_vswitch::Error> {
        let Some(plan) = &self.plan else { return Ok(Counters::default()) };
        self.counters.read(step.node, plan, &self.target, repairs + self.target.audit.repairs)
    }
}
