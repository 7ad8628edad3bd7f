//! Plans the encryption of subnets: an IPsec mark for each credential, and an IPsec tunnel to each node that needs one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::{Credential, VirtualNetwork};
use southd_tables::ipsec::{Auth, Selector, Tunnel};
use southd_tables::kernel::XFRM_ID;
use southd_tables::switch::{Host, IpsecMark, Network, Place};

use crate::numbers;

const IKE: [&str; 3] = ["aes256gcm16", "prfsha256", "ecp256"];
/// The ESP proposal. It has extended sequence numbers, because a busy host would use up 32-bit ones before the hourly
/// rekey.
const ESP: [&str; 3] = ["aes256gcm16", "ecp256", "esn"];
const UDP: u8 = 17;

type Thumbprint = [u8; 20];

/// The IPsec marks of the networks on this host.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct IpsecMarks {
    /// Each network that encrypts or has a peer that does, with the mark of its own encrypted subnets if it has any.
    networks: BTreeMap<ResourceRef, Option<IpsecMark>>,
    thumbprints: BTreeMap<IpsecMark, Thumbprint>,
}

impl IpsecMarks {
    pub fn plan(goal: &Goal, networks: &BTreeSet<ResourceRef>) -> Self {
        let thumbprint =
            |network: &VirtualNetwork| goal.get::<Credential>(network.credential.as_ref()?)?.thumbprint;
        let encrypting = |reference| goal.get::<VirtualNetwork>(reference).filter(|it| it.encrypts());
        let used = networks.iter().filter_map(encrypting).filter_map(thumbprint).collect();
        let numbered = numbers::assign(used, IpsecMark::NUMBERS);
        let seal = |it| {
            thumbprint(it)
                .and_then(|it| numbered.get(&it))
                .map_or(IpsecMark::BROKEN, |number| IpsecMark(*number))
        };
        let concerned = networks.iter().filter(|reference| goal.needs_ipsec_headroom(reference));
        Self {
            networks: concerned
                .map(|reference| (reference.clone(), encrypting(reference).map(seal)))
                .collect(),
            thumbprints: numbered
                .iter()
                .map(|(thumbprint, number)| (IpsecMark(*number), *thumbprint))
                .collect(),
        }
    }

    /// A network's mark. It is `None` if neither it nor a peer encrypts, and `Some(None)` if only a peer does.
    pub fn of(&self, network: &ResourceRef) -> Option<Option<IpsecMark>> {
        self.networks.get(network).copied()
    }
}

/// A network's local members and remote hosts, each with the IPsec mark of its subnet. It is empty unless the network
/// or a peer encrypts.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct MemberLocations {
    local: BTreeMap<ResourceRef, Option<IpsecMark>>,
    remote: BTreeSet<(IpAddr, Option<IpsecMark>)>,
}

impl MemberLocations {
    pub fn of(network: &Network<ResourceRef>, flood_list: &BTreeSet<(usize, IpAddr)>) -> Self {
        let mut found = Self::default();
        let hosts = flood_list.iter().take_while(|_| network.meets_seals);
        found.remote.extend(hosts.map(|(subnet, host)| (*host, network.subnets[*subnet].seal)));
        for member in network.members.iter().filter(|_| network.meets_seals) {
            let ipsec_marks = member.addresses.iter().map(|address| network.subnets[address.subnet].seal);
            match member.place {
                Place::Local(_) => {
                    found.local.extend(ipsec_marks.max().map(|seal| (member.owner.clone(), seal)))
                }
                Place::Remote(host) => found.remote.extend(ipsec_marks.map(|seal| (host, seal))),
            }
        }
        found
    }
}

/// The traffic between this node and one other under one IPsec mark. Each needs an IPsec tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IpsecPeer {
    pub node: IpAddr,
    pub seal: IpsecMark,
}

impl IpsecPeer {
    /// The name of its IPsec tunnel. If its subnet has no credential, no tunnel of that name is made.
    pub fn name(self) -> String {
        format!("the tunnel to {} with the mark {:#x}", self.node, self.seal.mark())
    }
}

/// Local members of one network, and the IPsec tunnels that their traffic needs.
#[derive(Debug, PartialEq)]
pub struct Dependants {
    pub network: ResourceRef,
    pub members: Vec<ResourceRef>,
    pub legs: BTreeSet<IpsecPeer>,
}

/// A host's IPsec tunnels to other nodes, and the NICs that depend on each.
#[derive(Debug, Default, PartialEq)]
pub struct Encryption {
    pub tunnels: BTreeMap<String, Tunnel>,
    pub dependants: Vec<Dependants>,
}

impl Encryption {
    pub(crate) fn plan(
        goal: &Goal,
        host: &Host<ResourceRef>,
        ipsec_marks: &IpsecMarks,
        parts: &BTreeMap<&ResourceRef, &MemberLocations>,
    ) -> Self {
        let mut dependants = Vec::new();
        for (network, part) in parts.iter().filter(|(_, part)| !part.local.is_empty()) {
            let peers = goal.peers(network);
            let reached = || peers.iter().filter_map(|peer| parts.get(peer.reference)).chain([part]);
            let local = &part.local;
            for own in local.values().collect::<BTreeSet<_>>() {
                // A packet takes the mark of its destination's subnet, or else of its source's. Replies may need the
                // other mark.
                let legs = reached().flat_map(|part| &part.remote).flat_map(|(node, other)| {
                    own.iter().chain(other).map(|seal| IpsecPeer { node: *node, seal: *seal })
                });
                let members = local.iter().filter(|(_, seal)| *seal == own).map(|(member, _)| member.clone());
                dependants.push(Dependants {
                    network: (*network).clone(),
                    members: members.collect(),
                    legs: legs.collect(),
                });
            }
        }
        let legs: BTreeSet<_> = dependants.iter().flat_map(|it| &it.legs).collect();
        let tunnels = legs
            .into_iter()
            .filter_map(|peer| Some((peer.name(), tunnel(host, *peer, ipsec_marks)?)))
            .collect();
        Self { tunnels, dependants }
    }

    /// A sample of the tunnels' remote ends, one in IPv4 and one in IPv6. It is `None` if there is no tunnel.
    pub fn peers(&self) -> Option<[Option<IpAddr>; 2]> {
        let of_family = |ipv4| self.tunnels.values().map(|it| it.remote).find(|it| it.is_ipv4() == ipv4);
        (!self.tunnels.is_empty()).then(|| [true, false].map(of_family))
    }
}

fn tunnel(
    host: &Host<ResourceRef>,
    IpsecPeer { node, seal }: IpsecPeer,
    ipsec_marks: &IpsecMarks,
) -> Option<Tunnel> {
    let local = if node.is_ipv4() { host.source4?.into() } else { host.source6?.into() };
    // VXLAN's port is not named, as a later fragment has none.
    let udp = |address| vec![Selector { addresses: address..=address, protocol: UDP, ports: 0..=u16::MAX }];
    Some(Tunnel {
        mark: Some(seal.mark()),
        ike: IKE.into(),
        esp: ESP.into(),
        local_selectors: udp(local),
        remote_selectors: udp(node),
        ..Tunnel::new(local, node, XFRM_ID, Auth::Certificate(*ipsec_marks.thumbprints.get(&seal)?))
    })
}
