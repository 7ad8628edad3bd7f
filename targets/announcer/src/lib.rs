//! Announces addresses on an Ethernet segment, by ARP and IPv6 neighbour discovery. The addresses are on no interface,
//! so the host's own services cannot be reached at them.
//!
//! This crate knows no resource, and does not decide which machine should have an address.

mod frames;

/// Generated from `bpf/layout.h` and `bpf/maps.h`.
#[allow(non_camel_case_types, dead_code)]
mod layout {
    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;

use socket2::{Domain, Socket, Type};
use southd_bpf::{Error, Map, Object, Program, ProgramSize, from_ip, to_ip};

pub use self::frames::announcement;

static OBJECT: &[u8] = southd_bpf::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/announcer.o"));
const ANSWER: &str = "answer";
const SEND: &str = "send";

/// The device on which an address is announced, and that device's MAC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub ifindex: u32,
    pub mac: [u8; 6],
}

pub struct Announcer {
    object: Object,
    announcements: Map<layout::announcement_key, layout::announcement>,
    /// A socket for each IPv6 address, which keeps its device in the address's solicited-node multicast group.
    memberships: BTreeMap<IpAddr, (u32, Socket)>,
}

fn join_group(address: Ipv6Addr, ifindex: u32) -> std::io::Result<Socket> {
    const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.join_multicast_v6(
        &Ipv6Addr::from_bits(SOLICITED_NODES.to_bits() | address.to_bits() & 0xff_ffff),
        ifindex,
    )?;
    Ok(socket)
}

impl Announcer {
    /// Loads the programs onto the map that is pinned in `directory`, and changes no entry.
    pub fn load(directory: Option<&Path>) -> Result<Self, Error> {
        let object = Object::load(OBJECT, &[ANSWER, SEND], &[layout::ANNOUNCEMENTS.pin()], directory)?;
        Ok(Self { announcements: object.map(&layout::ANNOUNCEMENTS)?, object, memberships: BTreeMap::new() })
    }

    /// The program for the ingress of each device on which an address is announced.
    pub fn program(&self) -> Program<'_> {
        self.object.program(ANSWER)
    }

    /// The addresses that the kernel has. One has no place if another machine has announced it since.
    pub fn read(&self) -> Result<BTreeMap<IpAddr, Option<Interface>>, Error> {
        let mut all = BTreeMap::new();
        self.announcements.dump(|address, entry| {
            let place =
                |it: &layout::announcement| Interface { ifindex: it.ifindex, mac: bytemuck::cast(it.mac) };
            all.insert(from_ip(*address), entry.first().filter(|it| it.has_yielded == 0).map(place));
        })?;
        Ok(all)
    }

    /// Answers for an address from now on, and tells its segment.
    pub fn announce(&mut self, address: IpAddr, Interface { ifindex, mac }: Interface) -> Result<(), Error> {
        let entry = layout::announcement { ifindex, mac: bytemuck::cast(mac), has_yielded: 0 };
        self.announcements.put(&to_ip(address), &entry)?;
        if let IpAddr::V6(ipv6) = address
            && self.memberships.get(&address).is_none_or(|(joined, _)| *joined != ifindex)
        {
            let action = "join the multicast group of an address in";
            let socket = join_group(ipv6, ifindex).map_err(|source| Error::Access {
                action,
                table: "announcements",
                source,
            })?;
            self.memberships.insert(address, (ifindex, socket));
        }
        self.object.run_marked(SEND, &frames::announcement(address, mac), 0, ifindex)
    }

    /// Stops answering for an address.
    pub fn withdraw(&mut self, address: IpAddr) -> Result<(), Error> {
        self.memberships.remove(&address);
        self.announcements.delete(&to_ip(address))
    }

    /// Removes the pins of other builds. Call it once no device has their programs.
    pub fn unpin_others(&self) -> Result<(), Error> {
        self.object.unpin_others(None)
    }

    /// How much of the kernel's limits each program uses.
    pub fn program_sizes(mut self) -> Result<Vec<ProgramSize>, Error> {
        self.object.program_sizes(OBJECT)
    }
}
