//! Turns the host's DNAT and SNAT rules into BPF map entries.

use std::net::IpAddr;

use southd_bpf::{row, to_ip};
use southd_tables::switch::{HOST_SNAT_BLOCK, HOST_SNAT_PORTS, Idle, Listener, MAX_SNAT_BLOCKS, Nat};

use crate::layout::{self, dnat_key, endpoint, endpoint_key, snat_key, translation};
use crate::maps::Rows;

const _: () = assert!(
    layout::FIRST_HOST_SNAT_PORT == *HOST_SNAT_PORTS.start() as u32
        && layout::HOST_SNAT_BLOCK == HOST_SNAT_BLOCK as u32
        && layout::MAX_SNAT_BLOCKS as usize == MAX_SNAT_BLOCKS
);

fn to_translation(address: IpAddr, port: u16, idle: Option<Idle>, flags: u32) -> translation {
    let (idle_seconds, kind) = match idle {
        Some(Idle { seconds, resets }) => (seconds, if resets { layout::RESETS } else { 0 }),
        None => (0, layout::ONE_TO_ONE),
    };
    translation {
        address: to_ip(address),
        port: port.to_be(),
        ports: 0,
        idle_seconds,
        flags: (flags | kind) as u16,
    }
}

fn to_key(nic: u64, at: &Listener) -> dnat_key {
    let (protocol, port) = (at.protocol.unwrap_or(0).into(), at.port.unwrap_or(0).to_be());
    dnat_key { nic, public: to_ip(at.vip), port, protocol, unused: 0 }
}

impl<O: Clone> Rows<O> {
    pub(crate) fn add_nat(&mut self, nat: &Nat<O>) {
        for ((nic, listener), (owner, to)) in &nat.inbound {
            let flags = if to.is_internal { layout::INTERNAL } else { 0 };
            self.inbound.push(row(
                to_key(*nic, listener),
                to_translation(to.address, to.port.unwrap_or(0), to.idle, flags),
                owner,
            ));
        }
        self.inbound
            .extend(nat.reserved.iter().map(|(at, owner)| row(to_key(0, at), translation::default(), owner)));
        for ((nic, private, protocol), (owner, to)) in &nat.outbound {
            let value = match &to.block {
                Some((ports, idle)) => translation {
                    ports: ports.len() as u16,
                    ..to_translation(to.address, *ports.start(), Some(*idle), layout::SNAT_PORT)
                },
                None => to_translation(to.address, 0, None, 0),
            };
            let key =
                snat_key { nic: *nic, private: to_ip(*private), protocol: protocol.unwrap_or(0).into() };
            let further = nat.further_blocks.get(&(*nic, *private, *protocol)).map_or(&[][..], Vec::as_slice);
            for (index, first) in (1u64..).zip(further) {
                let key = snat_key { protocol: key.protocol | index << layout::BLOCK_SHIFT, ..key };
                self.outbound.push(row(key, translation { port: first.to_be(), ..value }, owner));
            }
            let flags = value.flags | (further.len() as u16) << layout::BLOCK_SHIFT;
            self.outbound.push(row(key, translation { flags, ..value }, owner));
        }
        for ((address, first_port), (owner, to)) in &nat.direct {
            let key = endpoint_key { network: first_port.unwrap_or(0).into(), ip: to_ip(*address) };
            let (vni, mac) = (to.vni.unwrap_or(layout::ANY_VLAN), bytemuck::cast(to.mac));
            self.endpoints.push(row(key, endpoint { vni, mac, ..endpoint::default() }, owner));
        }
        if let Some(owner) = nat.exemptions.values().next() {
            self.add_prefixes(0, &nat.exemptions.keys().copied().collect::<Vec<_>>(), owner);
        }
    }
}
