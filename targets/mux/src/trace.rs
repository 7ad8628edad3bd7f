//! Trace runs: passes a synthetic frame through a private copy of the MUX's programs.

use std::net::IpAddr;

use southd_bpf::{Blueprint, Error};

use crate::{DropReason, Hook, Traffic, Verdict, layout};

/// What the MUX did with a traced frame.
pub enum Passage {
    NoVip,
    Dropped(DropReason),
    /// It was sent. This is the inner frame, which has the back end's MAC.
    Sent(Vec<u8>),
}

/// What one trace needs of the MUX. It borrows nothing, so the trace can run on its own thread.
pub struct Rehearsal(pub(crate) Blueprint);

impl Rehearsal {
    /// Traces a frame, whose source and destination are `ends`. The copy knows no next hop, so the frame
    /// always takes the slow path.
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
