//! Creates and removes southd's own devices: the VXLAN device, the service link and the shaper.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::Kernel;
use crate::{
    Error, Hooks, SERVICE_NAME, SHAPER_NAMES, Shape, TUNNEL_NAME, address, link, service_netns, shaper,
    tunnel,
};

impl Kernel {
    /// Gives the host these addresses, as the only ones of the VXLAN device. They go away with that device.
    pub async fn hold_addresses(&mut self, wanted: &BTreeSet<IpAddr>) -> Result<(), Error> {
        let index = self.tunnel().ok_or_else(|| Error::NoLink(TUNNEL_NAME.into()))?.index;
        let wanted: BTreeSet<_> = wanted.iter().copied().map(IpNet::from).collect();
        let held = self.addresses.iter().filter(|(link, _)| *link == index).map(|(_, address)| *address);
        if wanted == held.collect() {
            return Ok(());
        }
        let result = address::apply(&self.netlink, index, &self.addresses, &wanted).await;
        self.addresses = link::addresses(&self.netlink).await?;
        result
    }

    /// Lets the programs look up the host's routes, in IPv4 and perhaps in `ipv6`. If that fails, as it does where
    /// `/proc/sys` is read-only, tunnel packets go through the VXLAN device, and translated ones by the default route.
    pub fn allow_route_lookups(&self, ipv6: bool) {
        if self.tunnel().is_some() {
            let _ = tunnel::allow_route_lookups(ipv6);
        }
    }

    pub(super) async fn apply_tunnel(&mut self, hooks: Option<Hooks<'_>>) -> Result<(), Error> {
        let had_tunnel = std::mem::take(&mut self.had_tunnel);
        if let Some(link) = self.link_named(TUNNEL_NAME).filter(|link| !link.is_tunnel || hooks.is_none()) {
            let index = link.index;
            link::delete(&self.netlink, index).await?;
            self.links.remove(&index);
        }
        let Some(hooks) = hooks else { return Ok(()) };
        if self.tunnel().is_none() {
            tunnel::create(&self.netlink).await?;
            self.invalidate();
            self.refresh().await?;
        }
        let link = self.tunnel().ok_or_else(|| Error::NoLink(TUNNEL_NAME.into()))?;
        let (index, is_up) = (link.index, link.is_up);
        self.apply_hooks(index, hooks, false).await?;
        if !is_up {
            link::raise(&self.netlink, index).await.map_err(tunnel::taken)?;
            self.links.entry(index).and_modify(|link| link.is_up = true);
            self.repairs += u64::from(had_tunnel);
        }
        self.had_tunnel = true;
        Ok(())
    }

    pub(super) async fn apply_service_netns(
        &mut self,
        wanted: Option<(&[IpNet], Hooks<'_>)>,
    ) -> Result<(), Error> {
        let found = self.link_named(SERVICE_NAME).map(|link| link.index);
        if self.service_netns.take_if(|(_, index)| wanted.is_none() || Some(*index) != found).is_some() {
            self.repairs += u64::from(wanted.is_some());
        }
        // A link without our namespace is a previous agent's. The kernel may be deleting it already.
        if let Some(index) = found.filter(|_| self.service_netns.is_none()) {
            link::delete(&self.netlink, index)
                .await
                .or_else(|error| if error.is_gone() { Ok(()) } else { Err(error) })?;
            self.links.remove(&index);
        }
        let Some((addresses, hooks)) = wanted else { return Ok(()) };
        let made = match self.service_netns.take() {
            Some((netns, _)) => netns,
            None => {
                let netns = service_netns::create(&self.netlink, addresses).await?;
                self.invalidate();
                self.refresh().await?;
                Arc::new(netns)
            }
        };
        let link = self.link_named(SERVICE_NAME).ok_or_else(|| Error::NoLink(SERVICE_NAME.into()))?;
        let (index, is_up) = (link.index, link.is_up);
        self.service_netns = Some((made, index));
        self.apply_hooks(index, hooks, false).await?;
        if is_up { Ok(()) } else { link::raise(&self.netlink, index).await }
    }

    pub(super) async fn apply_shaper(&mut self, wanted: Option<(&Shape, Hooks<'_>)>) -> Result<(), Error> {
        let found = self.shaper().map(|link| link.index);
        match (found, wanted) {
            (None, None) => return Ok(()),
            (Some(index), None) => link::delete(&self.netlink, index).await?,
            (None, Some(_)) => shaper::create(&self.netlink).await?,
            (Some(_), Some(_)) => {}
        }
        if found.is_some() != wanted.is_some() {
            self.invalidate();
            self.refresh().await?;
        }
        let Some((shape, hooks)) = wanted else { return Ok(()) };
        let [near, far] = SHAPER_NAMES.map(|name| {
            self.link_named(name)
                .map(|link| (link.index, link.is_up))
                .ok_or_else(|| Error::NoLink(name.into()))
        });
        let (near, far) = (near?, far?);
        self.apply_hooks(far.0, hooks, false).await?;
        self.apply_shape(near.0, Some(shape)).await?;
        for (index, _) in [far, near].into_iter().filter(|(_, is_up)| !is_up) {
            link::raise(&self.netlink, index).await?;
        }
        Ok(())
    }
}
