//! Lists and deletes the load balancer's tracked connections.

use std::net::{IpAddr, SocketAddr};

use southd_bpf::{Error, Object, TracePrograms, from_ip, now};

use crate::balancer::FLOWS;
use crate::layout;

/// A tracked connection.
pub struct Connection {
    pub protocol: u8,
    pub client: SocketAddr,
    pub vip: SocketAddr,
    pub backend: u64,
    /// Whether it is unconfirmed: only its first packet has been seen.
    pub is_opening: bool,
    pub is_closing: bool,
    pub seconds_left: u32,
}

/// Calls `removes` for each live connection, and deletes those for which it returns true.
pub fn visit(object: &Object, mut removes: impl FnMut(Connection) -> bool) -> Result<(), Error> {
    let end = |ip, port| SocketAddr::new(from_ip::<layout::ip>(ip), u16::from_be(port));
    for (spec, is_opening) in FLOWS.into_iter().zip([false, true]) {
        let (map, time, mut to_delete) = (object.map(&spec)?, now(), Vec::new());
        map.dump(|key, values| {
            let shown = (values[0].expires > time).then(|| Connection {
                protocol: key.protocol as u8,
                client: end(key.client, key.client_port),
                vip: end(key.vip, key.vip_port),
                backend: values[0].backend,
                is_opening,
                is_closing: values[0].is_closing != 0,
                seconds_left: values[0].expires - time,
            });
            to_delete.extend(shown.is_some_and(&mut removes).then_some(*key));
        })?;
        to_delete.iter().try_for_each(|key| map.delete(key))?;
        if !to_delete.is_empty() {
            object.invalidate_caches()?;
        }
    }
    Ok(())
}

/// Copies the connections between a client and a VIP into the private maps of a trace run.
pub fn seed(programs: &TracePrograms, ends: [IpAddr; 2]) -> Result<(), Error> {
    FLOWS.iter().try_for_each(|spec| {
        programs.seed(spec, |key, it| ([key.client, key.vip].map(from_ip) == ends).then_some(*it))
    })
}
