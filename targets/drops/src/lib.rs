//! The drop monitor, which reports dropped packets while someone is watching. The MUX and the host's switch
//! both include it.
//!
//! It has no program of its own, and does not know what an owner or a reason means.

/// Generated from `bpf/layout.h` and `bpf/maps.h`.
#[allow(non_camel_case_types, dead_code)]
mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

use std::net::IpAddr;
use std::time::Duration;

use southd_bpf::{Error, Map, Object, Ring, from_ip, now};

/// How many seconds the programs keep reporting after the last `take`.
const SECONDS: u64 = 5;
/// The most reports that one `take` reads. It is more than the ring buffer holds, and ends the call during a
/// flood.
const PER_PASS: usize = 4096;

/// The report of one dropped packet.
pub struct Dropped {
    pub since_boot: Duration,
    pub owner: u64,
    pub reason: u32,
    pub is_inbound: bool,
    pub protocol: u8,
    /// The source and the destination, if it had an IP header.
    pub addresses: Option<(IpAddr, IpAddr)>,
    pub ports: Option<(u16, u16)>,
}

/// The agent's end of the drop monitor.
pub struct Drops {
    watch: Map<u32, layout::watch>,
    reports: Ring<layout::dropped>,
}

impl Drops {
    pub fn open(object: &Object) -> Result<Self, Error> {
        Ok(Self { watch: object.map(&layout::WATCHES)?, reports: object.ring(&layout::REPORTS)? })
    }

    /// Returns the drops since the last call, and the number that were not reported. Each call keeps
    /// reporting switched on.
    pub fn take(&mut self) -> Result<(Vec<Dropped>, u64), Error> {
        let skipped = self.watch.get(&0)?.first().map_or(0, |watch| watch.skipped);
        self.watch.put(&0, &layout::watch { until: u64::from(now()) + SECONDS, skipped: 0 })?;
        let reports = std::iter::from_fn(|| self.reports.pop()).take(PER_PASS).map(|it| Dropped {
            since_boot: Duration::from_nanos(it.time),
            owner: it.owner,
            reason: it.reason.into(),
            is_inbound: it.is_inbound != 0,
            protocol: it.protocol,
            addresses: (it.destination != layout::ip::default())
                .then(|| (from_ip(it.source), from_ip(it.destination))),
            ports: (it.has_ports != 0)
                .then(|| (u16::from_be(it.source_port), u16::from_be(it.destination_port))),
        });
        Ok((reports.collect(), skipped))
    }
}
