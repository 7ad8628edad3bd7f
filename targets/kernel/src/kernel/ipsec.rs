//! Keeps the xfrm interface, the rule and the routes into IPsec in their desired state.

use super::Kernel;
use crate::{Error, IpsecRouting, Link, XFRM_NAME, link, xfrm};

impl Kernel {
    /// The xfrm interface, if it is up. It comes up only once no marked packet can leave unencrypted.
    pub fn xfrm_link(&self) -> Option<&Link> {
        self.link_named(XFRM_NAME).filter(|link| link.is_up)
    }

    /// Applies the routing into IPsec. Call it after attaching the links' programs, as it needs the egress
    /// filter of each of the `uplinks`.
    pub(super) async fn apply_ipsec(
        &mut self,
        wanted: Option<IpsecRouting>,
        uplinks: &[u32],
    ) -> Result<(), Error> {
        let has_guard = |index| self.attached.get(index).is_some_and(|found| found.own[1].is_some());
        let is_guarded = !uplinks.is_empty() && uplinks.iter().all(has_guard);
        let (is_same, is_stale) =
            self.applied_ipsec.take().map_or((false, true), |(made, stale)| (made == wanted, stale));
        if is_stale || !is_same || is_guarded != wanted.is_some() {
            let changes = self.write_ipsec(wanted, is_guarded).await?;
            self.repairs += if is_same { changes } else { 0 };
        }
        self.applied_ipsec = Some((wanted, false));
        Ok(())
    }

    async fn write_ipsec(&mut self, wanted: Option<IpsecRouting>, is_guarded: bool) -> Result<u64, Error> {
        match self.link_named(XFRM_NAME).map(|link| link.index) {
            Some(index) if !is_guarded => {
                link::delete(&self.netlink, index).await?;
                self.links.remove(&index);
            }
            None if is_guarded => {
                xfrm::create(&self.netlink).await?;
                self.invalidate();
                self.refresh().await?;
            }
            _ => {}
        }
        let (found, mut changes) = (self.link_named(XFRM_NAME).map(|link| (link.index, link.is_up)), 0);
        let peers = wanted.map(|routing| routing.peers).unwrap_or_default();
        for (is_ipv4, peer) in [true, false].into_iter().zip(peers) {
            match peer {
                Some(_) => changes += xfrm::add_rule(&self.netlink, is_ipv4).await?,
                None => xfrm::remove_routing(&self.netlink, is_ipv4, found.map(|(index, _)| index)).await?,
            }
        }
        let Some((index, is_up)) = found else { return wanted.map_or(Ok(0), |_| Err(Error::Unguarded)) };
        if !is_up {
            xfrm::raise(&self.netlink, index).await?;
            self.links.entry(index).and_modify(|link| link.is_up = true);
        }
        for peer in peers.into_iter().flatten() {
            changes += xfrm::add_route(&self.netlink, peer, index).await?;
        }
        Ok(changes)
    }
}
