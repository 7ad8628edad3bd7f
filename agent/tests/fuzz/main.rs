//! Mutated goals and frames, through the reader, the plans and the kernel's programs. It needs root.

mod frames;
mod goals;

use southd_plan::{Facts, PortFacts, Uplink};
use southd_vswitch::Port;

const UPLINK_MAC: [u8; 6] = [2; 6];

/// Of the node whose addresses end in `last`. Its ports have the indexes from 1 on.
fn facts(last: u8, nics: &[&str]) -> Facts {
    let port = |(ifindex, nic): (u32, &&str)| PortFacts {
        interface: nic.to_string(),
        nic: nic.to_string(),
        is_refused: false,
        mtu: None,
        port: Port { ifindex, has_peer: false },
        is_running: true,
    };
    let addresses =
        [format!("192.0.2.{last}/24"), format!("2001:db8::{last}/64")].map(|it| it.parse().unwrap());
    let uplink = Uplink {
        ifindex: 99,
        mac: UPLINK_MAC,
        mtu: 1500,
        mbps: Some(1000),
        is_running: true,
        addresses: addresses.into(),
    };
    Facts {
        addresses: uplink.addresses.iter().map(|it| it.addr()).collect(),
        uplink: Some(uplink),
        tunnel_ifindex: Some(98),
        ports: Vec::from_iter((1..).zip(nics).map(port)).into(),
        ..Facts::default()
    }
}
