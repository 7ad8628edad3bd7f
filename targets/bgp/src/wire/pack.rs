//! Encodes UPDATEs, each with as many prefixes as fit.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::community::Community;
use netgauze_bgp_pkt::nlri::{Ipv4Unicast, Ipv4UnicastAddress, Ipv6Unicast, Ipv6UnicastAddress};
use netgauze_bgp_pkt::path_attribute::{
    As2PathSegment, As4Path, As4PathSegment, AsPath, AsPathSegmentType::AsSequence, Communities,
    LocalPreference, MpReach, MpUnreach, MultiExitDiscriminator, NextHop, Origin, PathAttribute,
    PathAttributeValue as Value,
};
use netgauze_bgp_pkt::update::BgpUpdateMessage;
use netgauze_parse_utils::WritablePdu;

use super::message::{Encoding, MAX_MESSAGE, encode, narrow};
use crate::family::Family;
use crate::path::Path;

/// The most ASNs in one segment of a path.
const SEGMENT: usize = 255;
/// The longest attribute with a one-byte length, including its header.
const SHORT_ATTRIBUTE: usize = 3 + 255;

/// Takes prefixes off `queue`, and returns them with the UPDATE that announces them. Each prefix must fit in
/// `room`.
pub fn announcement(queue: &mut BTreeSet<IpNet>, path: &Path, encoding: Encoding) -> (Vec<IpNet>, Vec<u8>) {
    pack(queue, |prefixes| announce(prefixes, path, encoding))
}

/// The bytes that an UPDATE with `path` has left for prefixes.
pub fn room(path: &Path, encoding: Encoding) -> usize {
    room_in(announce(&[], path, encoding))
}

/// The encoded size of a prefix.
pub fn size(prefix: &IpNet) -> usize {
    1 + usize::from(prefix.prefix_len().div_ceil(8))
}

/// Builds an UPDATE. `path` is one of our own, so it has no AS sets.
fn announce(prefixes: &[IpNet], path: &Path, encoding: Encoding) -> BgpUpdateMessage {
    let mut values = Vec::new();
    // MP_REACH_NLRI comes first, so that an error in another attribute cannot hide the prefixes (RFC 7606).
    if let IpAddr::V6(next_hop_global) = path.next_hop {
        let nlri = prefixes.iter().filter_map(ipv6).collect();
        values.push(Value::MpReach(MpReach::Ipv6Unicast { next_hop_global, next_hop_local: None, nlri }));
    }
    values.push(Value::Origin(Origin::IGP));
    let asns: Vec<_> = path.as_path.asns().collect();
    let wide: Vec<_> = asns.chunks(SEGMENT).map(|part| As4PathSegment::new(AsSequence, part)).collect();
    values.push(Value::AsPath(if encoding.has_wide_asns {
        AsPath::as4_path_segments(wide.clone())
    } else {
        let asns: Vec<_> = asns.iter().copied().map(narrow).collect();
        let segments = asns.chunks(SEGMENT).map(|part| As2PathSegment::new(AsSequence, part));
        AsPath::as2_path_segments(segments.collect::<Vec<_>>())
    }));
    if let IpAddr::V4(next_hop) = path.next_hop {
        values.push(Value::NextHop(NextHop::new(next_hop)));
    }
    values.extend(path.med.map(MultiExitDiscriminator::new).map(Value::MultiExitDiscriminator));
    values.extend(path.local_preference.map(LocalPreference::new).map(Value::LocalPreference));
    if !path.communities.is_empty() {
        let communities: Vec<_> = path.communities.iter().copied().map(Community::new).collect();
        values.push(Value::Communities(Communities::new(communities)));
    }
    if !encoding.has_wide_asns && asns.iter().any(|asn| *asn > u16::MAX.into()) {
        values.push(Value::As4Path(As4Path::new(wide)));
    }
    let attributes: Vec<_> = values.into_iter().map(flagged).collect();
    BgpUpdateMessage::new([], attributes, prefixes.iter().filter_map(ipv4).collect::<Vec<_>>())
}

/// Takes prefixes off `queue`, and returns them with the UPDATE that withdraws them. With none, that is an
/// End-of-RIB marker.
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

fn room_in(update: BgpUpdateMessage) -> usize {
    MAX_MESSAGE.saturating_sub(BgpMessage::Update(update).len())
}

fn pack(queue: &mut BTreeSet<IpNet>, build: impl Fn(&[IpNet]) -> BgpUpdateMessage) -> (Vec<IpNet>, Vec<u8>) {
    let mut room = room_in(build(&[]));
    let mut taken = Vec::new();
    while let Some(prefix) = queue.first()
        && let Some(left) = room.checked_sub(size(prefix))
    {
        room = left;
        taken.extend(queue.pop_first());
    }
    let bytes = encode(&BgpMessage::Update(build(&taken)));
    (taken, bytes)
}

fn flagged(value: Value) -> PathAttribute {
    let (optional, transitive) =
        (value.can_be_optional() == Some(true), value.can_be_transitive() == Some(true));
    let with = |is_long, value| {
        PathAttribute::from(optional, transitive, false, is_long, value)
            .expect("the flags that the value asks for")
    };
    // Attributes with prefixes always use the extended length, so that their overhead does not depend on
    // their content.
    let is_long = matches!(value, Value::MpReach(_) | Value::MpUnreach(_))
        || with(false, value.clone()).len() > SHORT_ATTRIBUTE;
    with(is_long, value)
}

fn ipv4(prefix: &IpNet) -> Option<Ipv4UnicastAddress> {
    let IpNet::V4(prefix) = prefix else { return None };
    Some(Ipv4UnicastAddress::new_no_path_id(Ipv4Unicast::from_net(*prefix).ok()?))
}

fn ipv6(prefix: &IpNet) -> Option<Ipv6UnicastAddress> {
    let IpNet::V6(prefix) = prefix else { return None };
    Some(Ipv6UnicastAddress::new(None, Ipv6Unicast::from_net(*prefix).ok()?))
}
