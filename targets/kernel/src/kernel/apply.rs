//! The apply step, which brings the host's links, programs and routes to their desired state.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use southd_tables::kernel::PORT_ALIAS;

use super::Kernel;
use crate::{
    Error, Hooks, IpsecRouting, Priority, Program, Route, Shape, TUNNEL_NAME, is_own_link, promiscuous, route,
};

/// The desired state of the host's links, programs and routes.
#[derive(Default)]
pub struct Desired<'a> {
    /// The programs of the VXLAN device, or `None` for no such device.
    pub tunnel: Option<Hooks<'a>>,
    /// The service namespace's addresses and the programs of its link, or `None` for no such namespace.
    pub annex: Option<(&'a [IpNet], Hooks<'a>)>,
    /// The index of a link that has an XDP program, and that program.
    pub xdp: Option<(u32, Program<'a>)>,
    /// The indexes of further links that have the same XDP program.
    pub xdp_links: BTreeSet<u32>,
    /// If set, XDP programs are neither attached nor removed, as they belong to a hosted MUX.
    pub leaves_xdp: bool,
    /// The tc programs of other links, by interface index.
    pub links: BTreeMap<u32, Hooks<'a>>,
    /// The shaper's classes and the programs of its far end, or `None` for no shaper.
    pub shaper: Option<(&'a Shape, Hooks<'a>)>,
    /// The egress shaping of other links, by interface index.
    pub shapes: BTreeMap<u32, Shape>,
    /// The index of the link to put in promiscuous mode.
    pub promiscuous: Option<u32>,
    pub routes: BTreeSet<Route>,
    /// The routing of marked packets into IPsec, if that is needed.
    pub seal: Option<IpsecRouting>,
    /// If set, programs are only attached to links that have none. Nothing is replaced or removed.
    pub is_partial: bool,
}

impl<'a> Desired<'a> {
    fn xdp_of(&self, index: u32) -> Option<Program<'a>> {
        self.xdp.filter(|xdp| xdp.0 == index || self.xdp_links.contains(&index)).map(|xdp| xdp.1)
    }
}

/// The errors of an `apply`, for each part of `Desired`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcomes {
    pub tunnel: Option<String>,
    pub annex: Option<String>,
    pub shaper: Option<String>,
    pub seal: Option<String>,
    pub links: BTreeMap<u32, String>,
    pub shapes: BTreeMap<u32, String>,
    pub routes: Vec<String>,
}

impl Kernel {
    /// Brings the kernel to the `desired` state, and returns the errors.
    pub async fn apply(&mut self, desired: &Desired<'_>) -> Outcomes {
        let mut outcomes = Outcomes::default();
        self.has_stale_programs = false;
        if self.priority != Priority::Main {
            return self.apply_filters(desired).await;
        }
        if !desired.is_partial {
            outcomes.tunnel = self.apply_tunnel(desired.tunnel).await.err().map(|error| error.to_string());
            outcomes.annex =
                self.apply_service_netns(desired.annex).await.err().map(|error| error.to_string());
            outcomes.shaper = self.apply_shaper(desired.shaper).await.err().map(|error| error.to_string());
            outcomes.routes =
                self.apply_routes(&desired.routes).await.unwrap_or_else(|error| vec![error.to_string()]);
        }
        let others = self.links().filter(|link| !is_own_link(&link.name));
        for index in others.map(|link| link.index).collect::<Vec<_>>() {
            let hooks = desired.links.get(&index).copied().unwrap_or_default();
            let mut result = self.apply_hooks(index, hooks, desired.is_partial).await;
            if result.is_ok() && !desired.is_partial {
                if !desired.leaves_xdp {
                    result = self.apply_xdp(index, desired.xdp_of(index)).await;
                }
                if let Some(link) = self.links.get_mut(&index) {
                    result = result
                        .and(promiscuous::set(&self.netlink, link, desired.promiscuous == Some(index)).await);
                }
                let shaped = self.apply_shape(index, desired.shapes.get(&index)).await;
                outcomes.shapes.extend(
                    shaped.err().filter(|error| !error.is_gone()).map(|error| (index, error.to_string())),
                );
            }
            match result {
                Err(error) if !error.is_gone() => outcomes.links.extend([(index, error.to_string())]),
                _ => {}
            }
        }
        if !desired.is_partial {
            let guards = desired.links.iter().filter(|(_, hooks)| {
                let guard = desired.seal.and_then(|it| desired.links.get(&it.guarded?)?.egress);
                guard.zip(hooks.egress).is_some_and(|(guard, own)| guard.id == own.id)
            });
            let guarded: Vec<_> = guards.map(|(index, _)| *index).collect();
            outcomes.seal =
                self.apply_ipsec(desired.seal, &guarded).await.err().map(|error| error.to_string());
        }
        outcomes
    }

    /// The whole of `apply` for a part that is not at `Priority::Main`.
    async fn apply_filters(&mut self, desired: &Desired<'_>) -> Outcomes {
        let mut outcomes = Outcomes::default();
        let tunnel = self.tunnel().map(|link| link.index);
        outcomes.tunnel = (desired.tunnel.is_some() && tunnel.is_none())
            .then(|| Error::NoLink(TUNNEL_NAME.into()).to_string());
        // Guests' ports are many, and never have such filters.
        let links = self.links().filter(|link| !link.alias.starts_with(PORT_ALIAS)).map(|link| link.index);
        for index in links.collect::<Vec<_>>() {
            let hooks =
                if Some(index) == tunnel { desired.tunnel } else { desired.links.get(&index).copied() };
            let mut result = self.apply_hooks(index, hooks.unwrap_or_default(), desired.is_partial).await;
            if result.is_ok() && self.priority == Priority::HostedMux {
                result = self.apply_xdp(index, desired.xdp_of(index)).await;
            }
            match result {
                Err(error) if Some(index) == tunnel => outcomes.tunnel = Some(error.to_string()),
                Err(error) if !error.is_gone() => outcomes.links.extend([(index, error.to_string())]),
                _ => {}
            }
        }
        outcomes
    }

    async fn apply_routes(&mut self, wanted: &BTreeSet<Route>) -> Result<Vec<String>, Error> {
        let (is_same, is_stale) =
            self.own_routes.take().map_or((false, true), |(made, stale)| (made == *wanted, stale));
        if is_stale || !is_same {
            let (refused, changed) = route::apply(wanted).await?;
            self.repairs += if is_same { changed } else { 0 };
            self.routes.clear();
            let explain = |(route, cause): (&Route, _)| {
                format!("{} via {}: {cause}", route.destination, route.next_hop)
            };
            if !refused.is_empty() {
                return Ok(refused.iter().map(explain).collect());
            }
        }
        self.own_routes = Some((wanted.clone(), false));
        Ok(Vec::new())
    }
}
