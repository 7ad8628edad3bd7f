//! Parses path attributes. Each is validated separately, as RFC 7606 requires.

use std::net::{IpAddr, Ipv4Addr};

use netgauze_bgp_pkt::path_attribute::{
    Aggregator, As4PathSegment, AsPath as WirePath, AsPathSegmentType, PathAttribute,
    PathAttributeValue as Value,
};
use netgauze_bgp_pkt::wire::deserializer::BgpParsingContext;
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFromWithOneInput;

use super::message::{AS_TRANS, Encoding};
use crate::path::{AsPath, Path, Segment};

pub const OPTIONAL: u8 = 0x80;
pub const TRANSITIVE: u8 = 0x40;
const PARTIAL: u8 = 0x20;
const EXTENDED_LENGTH: u8 = 0x10;

const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
pub const NEXT_HOP: u8 = 3;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
pub const MP_REACH: u8 = 14;
pub const MP_UNREACH: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const AS4_PATH: u8 = 17;
const AS4_AGGREGATOR: u8 = 18;
const IPV6_COMMUNITIES: u8 = 25;
const LARGE_COMMUNITIES: u8 = 32;

/// One attribute, not yet parsed.
pub struct Raw<'a> {
    pub flags: u8,
    pub code: u8,
    pub value: &'a [u8],
    pub whole: &'a [u8],
}

impl<'a> Raw<'a> {
    /// Takes the first attribute off `list`. Returns `None` if it runs past the end.
    pub fn take(list: &mut &'a [u8]) -> Option<Self> {
        let (flags, code, header, length) = match **list {
            [flags, code, length, ..] if flags & EXTENDED_LENGTH == 0 => (flags, code, 3, length.into()),
            [flags, code, high, low, ..] => (flags, code, 4, u16::from_be_bytes([high, low])),
            _ => return None,
        };
        let whole = list.split_off(..header + usize::from(length))?;
        Some(Self { flags, code, value: whole.get(header..)?, whole })
    }

    pub fn is_flagged(&self, flags: u8) -> bool {
        self.flags & (OPTIONAL | TRANSITIVE) == flags
    }

    pub fn is_unknown_and_required(&self) -> bool {
        self.flags & OPTIONAL == 0
            && !matches!(
                self.code,
                ORIGIN..=CLUSTER_LIST | MP_REACH..=AS4_AGGREGATOR | IPV6_COMMUNITIES | LARGE_COMMUNITIES
            )
    }

    fn is_list_of(&self, size: usize) -> bool {
        !self.value.is_empty() && self.value.len().is_multiple_of(size)
    }

    fn parse(&self, encoding: Encoding) -> Option<PathAttribute> {
        // Clear the Partial bit, which netgauze checks. Only the Optional and Transitive bits can make an
        // attribute malformed.
        let mut bytes = self.whole.to_vec();
        *bytes.first_mut()? &= !PARTIAL;
        let mut context = BgpParsingContext::default();
        context.set_asn4(encoding.has_wide_asns);
        PathAttribute::parse(&mut SliceReader::new(&bytes), &mut context).ok()
    }
}

/// The attributes of one UPDATE that have been parsed so far.
#[derive(Default)]
pub struct Attributes {
    origin: Option<u8>,
    as_path: Option<AsPath>,
    as4_path: Option<AsPath>,
    pub next_hop: Option<Ipv4Addr>,
    med: Option<u32>,
    local_preference: Option<u32>,
    communities: Vec<u32>,
    originator: Option<u32>,
    cluster_length: usize,
    has_narrow_aggregator: bool,
    has_as4_aggregator: bool,
}

impl Attributes {
    /// Adds an attribute. An error says why the UPDATE must be treated as a withdrawal.
    pub fn add(&mut self, raw: &Raw, encoding: Encoding) -> Result<(), String> {
        let is_opaque_list = |size| raw.is_list_of(size) && raw.is_flagged(OPTIONAL | TRANSITIVE);
        let (name, is_valid) = match raw.code {
            ORIGIN => ("ORIGIN", self.note(raw, encoding)),
            AS_PATH => ("AS_PATH", self.note(raw, encoding)),
            NEXT_HOP => ("NEXT_HOP", self.note(raw, encoding)),
            MED => ("MULTI_EXIT_DISC", self.note(raw, encoding)),
            COMMUNITIES => ("COMMUNITIES", raw.is_list_of(4) && self.note(raw, encoding)),
            LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST if !encoding.is_internal => return Ok(()),
            LOCAL_PREF => ("LOCAL_PREF", self.note(raw, encoding)),
            ORIGINATOR_ID => ("ORIGINATOR_ID", raw.value.len() == 4 && self.note(raw, encoding)),
            CLUSTER_LIST => ("CLUSTER_LIST", raw.is_list_of(4) && self.note(raw, encoding)),
            EXTENDED_COMMUNITIES => ("EXTENDED_COMMUNITIES", is_opaque_list(8)),
            IPV6_COMMUNITIES => ("IPv6 EXTENDED_COMMUNITIES", is_opaque_list(20)),
            LARGE_COMMUNITIES => ("LARGE_COMMUNITY", is_opaque_list(12)),
            // If one of the remaining attributes is malformed, only that attribute is discarded.
            AGGREGATOR | AS4_PATH if !encoding.has_wide_asns => {
                self.note(raw, encoding);
                return Ok(());
            }
            AS4_AGGREGATOR => {
                self.has_as4_aggregator = raw.value.len() == 8;
                return Ok(());
            }
            _ => return Ok(()),
        };
        if is_valid { Ok(()) } else { Err(format!("a malformed {name}")) }
    }

    /// Parses and stores an attribute, and returns whether it is well formed.
    fn note(&mut self, raw: &Raw, encoding: Encoding) -> bool {
        let Some(attribute) = raw.parse(encoding) else { return false };
        match attribute.value() {
            Value::Origin(origin) => self.origin = Some((*origin).into()),
            Value::AsPath(path) => {
                self.as_path = match path {
                    WirePath::As4PathSegments(segments) => wide_path(segments),
                    WirePath::As2PathSegments(segments) => {
                        as_path(segments.iter().map(|part| segment(part.segment_type(), part.as_numbers())))
                    }
                };
                return self.as_path.is_some();
            }
            Value::As4Path(path) => self.as4_path = wide_path(path.segments()),
            Value::NextHop(hop) => self.next_hop = Some(hop.next_hop()),
            Value::MultiExitDiscriminator(med) => self.med = Some(med.metric()),
            Value::LocalPreference(preference) => self.local_preference = Some(preference.metric()),
            Value::Communities(list) => {
                self.communities = list.communities().iter().map(|it| it.value()).collect()
            }
            Value::Originator(originator) => self.originator = Some(originator.id().into()),
            Value::ClusterList(list) => self.cluster_length = list.cluster_list().len(),
            Value::Aggregator(Aggregator::As2Aggregator(by)) => {
                self.has_narrow_aggregator = *by.asn() != AS_TRANS
            }
            _ => {}
        }
        true
    }

    /// The complete attributes for routes through `next_hop`. An error names the mandatory one that is
    /// missing.
    pub fn path(&self, next_hop: Option<IpAddr>) -> Result<Path, String> {
        let as_path = self.as_path.as_ref().ok_or("no AS_PATH")?;
        // AS4_PATH is out of date if a router with 2-byte ASNs has aggregated the route (RFC 6793, 4.2.3).
        let as4_path =
            self.as4_path.as_ref().filter(|_| !(self.has_narrow_aggregator && self.has_as4_aggregator));
        Ok(Path {
            origin: self.origin.ok_or("no ORIGIN")?,
            as_path: as4_path.map_or_else(|| as_path.clone(), |wide| as_path.widened_by(wide)),
            next_hop: next_hop.ok_or("no NEXT_HOP")?,
            med: self.med,
            local_preference: self.local_preference,
            weight: 0,
            communities: self.communities.clone(),
            originator: self.originator,
            cluster_length: self.cluster_length,
        })
    }
}

fn segment(kind: AsPathSegmentType, asns: &[impl Copy + Into<u32>]) -> Segment {
    Segment { is_set: kind == AsPathSegmentType::AsSet, asns: asns.iter().map(|asn| (*asn).into()).collect() }
}

fn wide_path(segments: &[As4PathSegment]) -> Option<AsPath> {
    as_path(segments.iter().map(|part| segment(part.segment_type(), part.as_numbers())))
}

/// Builds an AS path. Returns `None` if it has AS 0, which is malformed (RFC 7607).
fn as_path(segments: impl Iterator<Item = Segment>) -> Option<AsPath> {
    Some(AsPath(segments.collect())).filter(|path| !path.contains(0))
}
