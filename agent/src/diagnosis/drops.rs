//! Buffers the latest dropped packets, so that several `southd drops` commands can follow them at once.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use nix::time::ClockId;
use southd_drops::{Dropped, Drops};
use southd_protocol::Id;
use southd_protocol::diagnosis::protocol_name;

use super::view::View;
use crate::Error;
use crate::control::reports::drops::{Cursor, Drop, DropBatch};
use crate::role::Role;

const KEPT: usize = 8192;
/// If no command has polled for this long, the kernel's queue of drops is closed.
const IDLE: Duration = Duration::from_secs(10);

/// The latest drops. They are collected only while some command follows them.
#[derive(Default)]
pub struct RecentDrops {
    /// The kernel's queue, and the time of the last poll.
    open: Option<(Drops, Instant)>,
    drops: VecDeque<Drop>,
    end: Cursor,
}

impl RecentDrops {
    /// Returns the drops after `cursor`. A command that has just started has no cursor, and gets one.
    pub fn since(
        &mut self,
        view: &View<'_>,
        cursor: Option<Cursor>,
        nic: Option<&Id>,
    ) -> Result<DropBatch, Error> {
        let only = nic.map(|name| view.local(name)).transpose()?;
        let mut queue = match (self.open.take(), view.role) {
            (Some((queue, _)), _) => queue,
            (None, Role::Mux(mux)) => mux.target().drops()?,
            (None, Role::Host(host, _)) => host.switch().drops()?,
        };
        let (taken, skipped) = queue.take()?;
        self.open = Some((queue, Instant::now()));
        self.end = Cursor { drops: self.end.drops + taken.len() as u64, skipped: self.end.skipped + skipped };
        self.drops.extend(name(view, &taken)?);
        self.drops.drain(..self.drops.len().saturating_sub(KEPT));

        let cursor = cursor.unwrap_or(self.end);
        let unseen = self.end.drops.saturating_sub(cursor.drops);
        let kept = self.drops.range(self.drops.len().saturating_sub(unseen as usize)..);
        let skipped = self.end.skipped.saturating_sub(cursor.skipped) + unseen - kept.len() as u64;
        let drops = kept.filter(|drop| only.is_none_or(|nic| drop.resource_ref == *nic));
        Ok(DropBatch { drops: drops.cloned().collect(), skipped, next: self.end })
    }

    pub fn tick(&mut self) {
        if self.open.take_if(|(_, asked)| asked.elapsed() > IDLE).is_some() {
            self.drops = VecDeque::new();
        }
    }
}

/// Turns the kernel's records into drops that name their resources and reasons.
fn name(view: &View<'_>, taken: &[Dropped]) -> Result<Vec<Drop>, Error> {
    if taken.is_empty() {
        return Ok(Vec::new());
    }
    let booted =
        Timestamp::now() - Duration::from(ClockId::CLOCK_BOOTTIME.now().map_err(std::io::Error::from)?);
    let nics: HashMap<_, _> = view.nics().map(|(reference, nic)| (nic.id, reference)).collect();
    let lb_services = view.lb_services().filter(|_| view.host().is_none());
    let vips: HashMap<_, _> =
        lb_services.flat_map(|(owner, it)| it.vips.iter().map(move |vip| (vip.address, owner))).collect();
    let name = |it: &Dropped| {
        let reason = match view.role {
            Role::Mux(_) => southd_mux::DropReason::from_repr(it.reason).map(<&str>::from),
            _ => southd_vswitch::DropReason::from_repr(it.reason).map(<&str>::from),
        };
        let owner = nics.get(&it.owner).or_else(|| vips.get(&it.addresses?.1));
        let (from, to) = it.ports.unwrap_or_default();
        Drop {
            time: southd_protocol::status::time(booted + it.since_boot),
            resource_ref: owner.copied().unwrap_or(view.step.node).clone(),
            direction: if it.is_inbound { "Inbound" } else { "Outbound" }.into(),
            reason: reason.unwrap_or("Unknown").into(),
            protocol: it.addresses.map(|_| protocol_name(it.protocol)),
            source: it.addresses.map(|(address, _)| SocketAddr::new(address, from).into()),
            destination: it.addresses.map(|(_, address)| SocketAddr::new(address, to).into()),
        }
    };
    Ok(taken.iter().map(name).collect())
}
