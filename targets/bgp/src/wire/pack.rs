//! Writing UPDATEs, each with as many prefixes as fit.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::nlri::{Ipv4Unicast, Ipv4UnicastAddress, Ipv6Unicast, Ipv6UnicastAddress};
use netgauze_bgp_pkt::path_attribute::{
    As2PathSegment, As4Path, As4PathSegment, AsPath, AsPathSegmentType::AsSequence, LocalPreference, MpReach,
    MpUnreach, NextHop, Origin, PathAttribute, PathAttributeValue as Value,
};
use netgauze_bgp_pkt::update::BgpUpdateMessage;
use netgauze_parse_utils::WritablePdu;

use super::{Dialect, MAX_MESSAGE, encode, narrow};
use crate::family::Family;
use crate::rib::DEFAULT_PREFERENCE;

/// Takes prefixes off `queue`, and gives them with the UPDATE that announces them from `asn`.
pub fn announcement(
    queue: &mut BTreeSet<IpNet>,
    next_hop: IpAddr,
    asn: u32,
    dialect: Dialect,
) -> (Vec<IpNet>, Vec<u8>) {
    pack(queue, |prefixes| {
        let mut values = Vec::new();
        // RFC 7606 puts this first, so that a fault in another attribute cannot hide the prefixes.
        if let IpAddr::V6(next_hop_global) = next_hop {
            let nlri = prefixes.iter().filter_map(ipv6).collect();
            values.push(Value::MpReach(MpReach::Ipv6Unicast { next_hop_global, next_hop_local: None, nlri }));
        }
        values.push(Value::Origin(Origin::IGP));
        let wide = [As4PathSegment::new(AsSequence, [asn])];
        values.push(Value::AsPath(match dialect {
            Dialect { is_internal: true, .. } => AsPath::as4_path_segments([]),
            Dialect { has_wide_asns: true, .. } => AsPath::as4_path_segments(wide.clone()),
            _ => AsPath::as2_path_segments([As2PathSegment::new(AsSequence, [narrow(asn)])]),
        }));
        if let IpAddr::V4(next_hop) = next_hop {
            values.push(Value::NextHop(NextHop::new(next_hop)));
        }
        if dialect.is_internal {
            values.push(Value::LocalPreference(LocalPreference::new(DEFAULT_PREFERENCE)));
        } else if !dialect.has_wide_asns && asn > u16::MAX.into() {
            values.push(Value::As4Path(As4Path::new(wide)));
        }
        let attributes: Vec<_> = values.into_iter().map(flagged).collect();
        BgpUpdateMessage::new([], attributes, prefixes.iter().filter_map(ipv4).collect::<Vec<_>>())
    })
}

/// Takes prefixes off `queue`, and gives them with the UPDATE that withdraws them. With none it is End-of-RIB.
pub fn withdrawal(queue: &mut BTreeSet<IpNet>, family: Family) -> (Vec<IpNet>, Vec<u8>) {
    pack(queue, |prefixes| match family {
        Family::Ipv4 => BgpUpdateMessage::new(prefixes.iter().filter_map(ipv4).collect::<Vec<_>>(), [], []),
        Family::Ipv6 => {
            let nlri = prefixes.iter().filter_map(ipv6).collect();
            BgpUpdateMessage::new([], [flagged(Value::MpUnreach(MpUnreach::Ipv6Unicast { nlri }))], [])
        }
    })
}

pub fn is_unicast(prefix: &IpNet) -> bool {
    ipv4(prefix).is_some() || ipv6(prefix).is_some()
}

fn pack(queue: &mut BTreeSet<IpNet>, build: impl Fn(&[IpNet]) -> BgpUpdateMessage) -> (Vec<IpNet>, Vec<u8>) {
    let mut room = MAX_MESSAGE - BgpMessage::Update(build(&[])).len();
    let mut taken = Vec::new();
    while let Some(prefix) = queue.first()
        && let Some(left) = room.checked_sub(1 + usize::from(prefix.prefix_len().div_ceil(8)))
    {
        room = left;
        taken.extend(queue.pop_first());
    }
    let bytes = encode(&BgpMessage::Update(build(&taken)));
    (taken, bytes)
}

fn flagged(value: Value) -> PathAttribute {
    let is_long = matches!(value, Value::MpReach(_) | Value::MpUnreach(_));
    let (optional, transitive) =
        (value.can_be_optional() == Some(true), value.can_be_transitive() == Some(true));
    PathAttribute::from(optional, transitive, false, is_long, value)
        .expect("the flags that the value asks for")
}

fn ipv4(prefix: &IpNet) -> Option<Ipv4UnicastAddress> {
    let IpNet::V4(prefix) = prefix else { return None };
    Some(Ipv4UnicastAddress::new_no_path_id(Ipv4Unicast::from_net(*prefix).ok()?))
}

fn ipv6(prefix: &IpNet) -> Option<Ipv6UnicastAddress> {
    let IpNet::V6(prefix) = prefix else { return None };
    Some(Ipv6UnicastAddress::new(None, Ipv6Unicast::from_net(*prefix).ok()?))
}
