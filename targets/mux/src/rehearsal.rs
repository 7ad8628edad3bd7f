//! Runs a made-up frame through a twin of the MUX.

use std::net::IpAddr;

use southd_bpf::{Blueprint, Error};

use crate::{DropReason, Hook, Traffic, Verdict, layout};

pub enum Passage {
    NoVip,
    Dropped(DropReason),
    /// The frame inside the tunnel, which has its back end's MAC.
    Sent(Vec<u8>),
}

/// It holds no borrow of the MUX.
pub struct Rehearsal(pub(crate) Blueprint);

impl Rehearsal {
    /// `ends` are the frame's source and destination. The twin knows no next hop, so XDP leaves the sending to tc.
    pub fn run(self, ends: [IpAddr; 2], frame: &[u8]) -> Result<Passage, Error> {
        let mut twin = self.0.load()?;
        twin.seed(&layout::VIPS, |_, _| Some(Default::default()))?;
        southd_balancer::seed(&twin, ends)?;
        for hook in [Hook::Xdp, Hook::FromUplink] {
            twin.object.load_program(hook.into())?;
            let verdict = Verdict::of(hook, twin.object.run(hook.into(), frame)?);
            let traffic = Traffic::sum(&twin.object.map(&layout::TOTALS)?.get(&ends[1].is_ipv6().into())?);
            match (traffic.drops.first(), verdict) {
                (Some((reason, _)), _) => return Ok(Passage::Dropped(*reason)),
                (None, Verdict::Sent(frame)) => return Ok(Passage::Sent(frame)),
                _ => {}
            }
        }
        Ok(Passage::NoVip)
    }
}
