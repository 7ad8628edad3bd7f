//! A MUX: the XDP program on its uplink, and the BGP speaker that announces what that forwards.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::PathBuf;

use southd_bgp::Speaker;
use southd_kernel::{Desired, Hooks, Kernel, XdpMode};
use southd_mux::Hook;
use southd_plan::MuxPlan;
use southd_protocol::ResourceRef;
use southd_protocol::counters::Counts;
use southd_protocol::status::Status;

use super::mux_counters::Meter;
use super::mux_ready::Ready;
use super::{Step, attachable, warn_of};
use crate::Error;
use crate::config::Config;
use crate::shares::Networks;
use crate::status::mux::Publication;
use crate::status::{self, Draft, Observed};

/// While this file is in the state directory, nothing is announced.
pub const DRAINED: &str = "drained";

pub struct Mux {
    target: southd_mux::Mux<ResourceRef>,
    pub(super) plan: Option<MuxPlan>,
    observed: Observed,
    mode: Option<XdpMode>,
    speaker: Speaker,
    /// Whether the data path of an agent before this one was there at the start.
    was_forwarding: bool,
    /// They are announced unless the MUX is drained.
    ready: Ready,
    state_dir: PathBuf,
    is_drained: bool,
    meter: Meter,
}

impl Mux {
    pub fn load(config: &Config, kernel: &Kernel) -> Result<Self, Error> {
        let xdp = kernel.link_named(&config.uplink).and_then(|link| link.xdp);
        let was_forwarding = xdp.is_some_and(|xdp| southd_mux::is_own_xdp(xdp.id));
        Ok(Self {
            target: southd_mux::Mux::load_sized(
                Some(&config.directories.bpf),
                config.max_flows,
                &config.table_sizes.of_maps(),
            )?,
            plan: None,
            observed: Observed::default(),
            mode: None,
            speaker: Speaker::start()?,
            was_forwarding,
            ready: Ready::load(&config.directories.state, was_forwarding),
            state_dir: config.directories.state.clone(),
            is_drained: config.directories.state.join(DRAINED).exists(),
            meter: Meter::default(),
        })
    }

    /// Follows each new plan.
    pub fn share(&mut self, networks: &Networks) {
        let tenants = self.plan.as_ref().map(MuxPlan::tenants).unwrap_or_default();
        self.target.set_shares(networks.for_programs(), tenants);
    }

    pub async fn apply(&mut self, step: &Step<'_>, kernel: &mut Kernel) -> bool {
        let Some(plan) = &self.plan else { return true };
        let xdp = |kernel: &Kernel| kernel.link_named(&step.facts.uplink_name).and_then(|link| link.xdp);
        let is_native = |kernel: &Kernel| xdp(kernel).is_some_and(|xdp| xdp.mode == XdpMode::Native);
        let was_native = is_native(kernel);
        let mut tables = self.target.apply(&plan.tables(was_native));
        warn_of(self.target.begin_takeover());
        let program = |hook| attachable(self.target.program(hook));
        let uplink = step.facts.uplink.as_ref().map(|uplink| uplink.ifindex);
        let hooks = Hooks { ingress: Some(program(Hook::FromUplink)), egress: Some(program(Hook::ToUplink)) };
        let desired = Desired {
            tunnel: Some(Hooks {
                ingress: Some(program(Hook::FromTunnel)),
                egress: plan.uses_nvgre().then(|| program(Hook::ToTunnel)),
            }),
            xdp: uplink.map(|index| (index, program(Hook::Xdp))),
            links: uplink.map(|index| (index, hooks)).into_iter().collect(),
            ..Desired::default()
        };
        let outcomes = kernel.apply(&desired).await;
        self.mode = xdp(kernel).filter(|xdp| xdp.id == program(Hook::Xdp).id).map(|xdp| xdp.mode);
        if !kernel.has_stale_programs() {
            self.target.end_takeover().into_iter().map(Err).for_each(warn_of);
        }
        // Only attaching shows which mode the driver allows.
        if is_native(kernel) != was_native {
            tables = self.target.apply(&plan.tables(!was_native));
        }
        let unroutable =
            kernel.unroutable(plan.offers().values().flat_map(|offer| &offer.hosts).copied()).await;
        let preceded = uplink.filter(|index| kernel.is_preceded(*index)).into_iter().collect();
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

    /// A VIP is announced once it forwards, and then until it goes or this MUX can reach none of its hosts.
    fn announce(&mut self, step: &Step<'_>) {
        let Some(plan) = &self.plan else { return };
        let faults = status::mux::faults(step, plan, &self.observed);
        let forwards = self.mode.is_some() && faults.iter().all(|fault| fault.status < Status::InProgress);
        let mut ready = BTreeSet::new();
        let reachable = plan
            .offers()
            .iter()
            .filter(|(_, offer)| forwards && !offer.is_cut_off(&self.observed.unroutable));
        for (owner, offer) in reachable {
            let is_written = !self.observed.tables.contains_key(owner);
            let vips = offer.summary.vips.iter().map(|vip| vip.address);
            ready.extend(vips.filter(|vip| {
                (is_written && !offer.awaited.contains(vip)) || self.ready.vips().contains(vip)
            }));
        }
        self.ready.set(ready);
        self.speaker.apply(southd_bgp::Desired {
            announce: self.announced().map(Into::into).collect(),
            forwarding_preserved: self.was_forwarding,
            ..plan.sessions(step.ledger.goal())
        });
    }

    /// It takes effect at the next `apply`, and lasts through restarts.
    pub fn set_drained(&mut self, is_drained: bool) -> Result<(), Error> {
        let path = self.state_dir.join(DRAINED);
        match is_drained {
            true => drop(File::create(&path).map_err(Error::file("write", &path))?),
            false => crate::remove_if_there(&path)?,
        }
        File::open(&self.state_dir)
            .and_then(|directory| directory.sync_all())
            .map_err(Error::file("write", &path))?;
        self.is_drained = is_drained;
        Ok(())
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

    pub fn announced(&self) -> impl Iterator<Item = std::net::IpAddr> {
        self.ready.vips().iter().copied().filter(|_| !self.is_drained)
    }

    pub fn speaker(&self) -> &Speaker {
        &self.speaker
    }

    pub fn findings(&self, step: &Step<'_>) -> Draft<'_> {
        let (sessions, ready) = (&self.speaker.summary(), self.ready.vips());
        let publication = Publication { mode: self.mode, sessions, ready, is_drained: self.is_drained };
        let findings = |plan| status::mux::findings(step, plan, &self.observed, &publication);
        self.plan.as_ref().map(findings).unwrap_or_default()
    }

    pub async fn changed(&mut self) {
        self.speaker.changed().await;
    }

    pub fn distrust(&mut self, thorough: bool) {
        self.target.audit.make_due(thorough);
    }

    pub fn has_drifted(&mut self) -> bool {
        self.target.has_drifted()
    }

    pub fn is_taking_over(&self) -> bool {
        self.target.is_taking_over()
    }

    pub fn counters(
        &mut self,
        step: &Step<'_>,
        repairs: u64,
    ) -> Result<BTreeMap<ResourceRef, Counts>, southd_vswitch::Error> {
        let Some(plan) = &self.plan else { return Ok(BTreeMap::new()) };
        self.meter.read(step.node, plan, &self.target, repairs + self.target.audit.repairs)
    }
}
