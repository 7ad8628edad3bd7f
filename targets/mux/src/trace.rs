//! Trace runs: passes a synthetic frame through a private copy of the MUX's programs.

use std::net::IpAddr;

use southd_bpf::{Error, TraceSpec};

use crate::{DropReason, Hook, Traffic, Verdict, layout};

/// What the MUX did with a traced frame.
pub enum TraceResult {
    NoVip,
    Dropped(DropReason),
    /// It was sent. This is the inner frame, which has the back end's MAC.
    Sent(Vec<u8>),
}

/// What one trace needs of the MUX. It borrows nothing, so the trace can run on its own thread.
pub struct TraceRun(pub(crate) TraceSpec);

impl TraceRun {
    /// Traces a frame, whose source and destination are `ends`. The copy knows no next hop, so the frame
    /// always takes the slow path.
    pub fn run(self, ends: [IpAddr; 2], frame: &[u8]) -> Result<TraceResult, Error> {
        let mut programs = self.0.load()?;
        programs.seed(&layout::VIPS, |_, _| Some(Default::default()))?;
        southd_balancer::seed(&programs, ends)?;
        for hook in [Hook::Xdp, Hook::FromUplink] {
            programs.object.load_program(hook.into())?;
            let verdict = Verdict::of(hook, programs.object.run(hook.into(), frame)?);
            let traffic =
                Traffic::sum(&programs.object.map(&layout::TOTALS)?.get(&ends[1].is_ipv6().into())?);
            match (traffic.drops.first(), verdict) {
                (Some((reason, _)), _) => return Ok(TraceResult::Dropped(*reason)),
                (None, Verdict::Sent(frame)) => return Ok(TraceResult::Sent(frame)),
                _ => {}
            }
        }
        Ok(TraceResult::NoVip)
    }
}
