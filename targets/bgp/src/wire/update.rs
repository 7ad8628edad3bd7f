//! Parses UPDATEs. An error ends the session only if the UPDATE's prefixes cannot be determined (RFC 7606).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use netgauze_bgp_pkt::notification::{BgpNotificationMessage, UpdateMessageError};
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFrom;

use super::Encoding;
use super::attributes::{Attributes, MP_REACH, MP_UNREACH, NEXT_HOP, OPTIONAL, Raw};
use crate::error::Error;
use crate::family::Family;
use crate::path::Path;

#[derive(Debug, Default)]
pub struct Update {
    pub withdrawn: Vec<IpNet>,
    pub announced: Vec<(Path, Vec<IpNet>)>,
    pub end_of_rib: Option<Family>,
    /// The error for which its announced prefixes are treated as withdrawn.
    pub fault: Option<String>,
}

fn fatal(what: &'static str, error: UpdateMessageError) -> Error {
    Error::Protocol { what, answer: BgpNotificationMessage::UpdateMessageError(error) }
}

fn bad_list() -> Error {
    fatal(
        "an UPDATE with a malformed attribute list",
        UpdateMessageError::MalformedAttributeList { value: [].into() },
    )
}

fn bad_prefix() -> Error {
    fatal("an UPDATE with a malformed prefix", UpdateMessageError::InvalidNetworkField { value: [].into() })
}

fn bad_multiprotocol(raw: &Raw) -> Error {
    let error = UpdateMessageError::OptionalAttributeError { value: raw.whole.into() };
    fatal("an UPDATE with a malformed MP_REACH_NLRI or MP_UNREACH_NLRI", error)
}

impl Update {
    pub fn read(mut body: &[u8], encoding: Encoding) -> Result<Self, Error> {
        let withdrawn = take_counted(&mut body).ok_or_else(bad_list)?;
        let mut list = take_counted(&mut body).ok_or_else(bad_list)?;
        let is_bare = withdrawn.is_empty() && body.is_empty();
        let mut update = Self {
            withdrawn: prefixes(Family::Ipv4, withdrawn).ok_or_else(bad_prefix)?,
            end_of_rib: (is_bare && list.is_empty()).then_some(Family::Ipv4),
            ..Self::default()
        };
        let classic = prefixes(Family::Ipv4, body).ok_or_else(bad_prefix)?;

        let (mut attributes, mut reached, mut seen) = (Attributes::default(), Vec::new(), [false; 256]);
        let list_length = list.len();
        while !list.is_empty() {
            let Some(raw) = Raw::take(&mut list) else {
                if matches!(list.get(1), Some(&(MP_REACH | MP_UNREACH))) {
                    return Err(bad_list());
                }
                update.fault.get_or_insert_with(|| "an attribute that overruns the list".into());
                break;
            };
            let is_repeat = std::mem::replace(&mut seen[usize::from(raw.code)], true);
            let verdict = match raw.code {
                MP_REACH | MP_UNREACH if is_repeat => return Err(bad_list()),
                MP_REACH | MP_UNREACH => {
                    let ([high, low, safi], rest) =
                        raw.value.split_first_chunk().ok_or_else(|| bad_multiprotocol(&raw))?;
                    match Family::from_codes(u16::from_be_bytes([*high, *low]), *safi) {
                        Some(family) if raw.code == MP_REACH => {
                            reached.push(reach(family, rest).ok_or_else(|| bad_multiprotocol(&raw))?);
                        }
                        Some(family) if is_bare && rest.is_empty() && raw.whole.len() == list_length => {
                            update.end_of_rib = Some(family);
                        }
                        Some(family) => {
                            update
                                .withdrawn
                                .extend(prefixes(family, rest).ok_or_else(|| bad_multiprotocol(&raw))?);
                        }
                        None => {}
                    }
                    let has_wrong_flags = raw.code == MP_REACH && !raw.is_flagged(OPTIONAL);
                    if has_wrong_flags { Err("wrong flags on MP_REACH_NLRI".into()) } else { Ok(()) }
                }
                _ if is_repeat => Ok(()),
                NEXT_HOP if classic.is_empty() => Ok(()),
                _ if raw.is_unknown_and_required() => {
                    let error =
                        UpdateMessageError::UnrecognizedWellKnownAttribute { value: raw.whole.into() };
                    return Err(fatal("an UPDATE with an unknown attribute that is not optional", error));
                }
                _ => attributes.add(&raw, encoding),
            };
            update.fault = update.fault.or(verdict.err());
        }
        // The error may have hidden the attribute that holds the prefixes (section 5.2).
        if update.fault.is_some() && classic.is_empty() && !seen[usize::from(MP_REACH)] {
            return Err(bad_list());
        }
        reached.push((attributes.next_hop.map(IpAddr::V4), classic));
        update.settle(&attributes, reached);
        Ok(update)
    }

    /// Records each group of prefixes as announced, or after any error all of them as withdrawn.
    fn settle(&mut self, attributes: &Attributes, reached: Vec<(Option<IpAddr>, Vec<IpNet>)>) {
        for (next_hop, prefixes) in reached.into_iter().filter(|(_, prefixes)| !prefixes.is_empty()) {
            match attributes.path(next_hop) {
                Ok(path) if prefixes.iter().all(|it| can_forward(path.next_hop, *it)) => {
                    self.announced.push((path, prefixes))
                }
                unusable => {
                    self.fault.get_or_insert(unusable.err().unwrap_or_else(|| "an unusable next hop".into()));
                    self.withdrawn.extend(prefixes);
                }
            }
        }
        if self.fault.is_some() {
            self.withdrawn.extend(self.announced.drain(..).flat_map(|(_, prefixes)| prefixes));
        }
    }
}

/// Whether an address is a valid next hop for a prefix.
pub fn can_forward(next_hop: IpAddr, prefix: IpNet) -> bool {
    next_hop.is_ipv4() == prefix.addr().is_ipv4()
        && !(next_hop.is_unspecified() || next_hop.is_multicast() || next_hop == Ipv4Addr::BROADCAST)
}

/// Takes a field that starts with a two-byte length.
fn take_counted<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u16::from_be_bytes(*bytes.split_off(..2)?.first_chunk()?);
    bytes.split_off(..usize::from(length))
}

/// Parses the next hop and the prefixes of MP_REACH_NLRI. netgauze would not notice a next hop of the wrong
/// length.
fn reach(family: Family, mut bytes: &[u8]) -> Option<(Option<IpAddr>, Vec<IpNet>)> {
    let length = *bytes.split_off_first()?;
    let hops = bytes.split_off(..usize::from(length))?;
    let next_hop = match (family, length) {
        (Family::Ipv4, 4) => IpAddr::from(*hops.first_chunk::<4>()?),
        // A router with no global address on the link sends zeros, and then its link-local address.
        (_, 16 | 32) => {
            let mut addresses = hops.as_chunks::<16>().0.iter().copied().map(Ipv6Addr::from);
            addresses.find(|address| !address.is_unspecified()).unwrap_or(Ipv6Addr::UNSPECIFIED).into()
        }
        _ => return None,
    };
    let _reserved = bytes.split_off_first()?;
    Some((Some(next_hop), prefixes(family, bytes)?))
}

fn prefixes(family: Family, bytes: &[u8]) -> Option<Vec<IpNet>> {
    let (mut reader, mut prefixes) = (SliceReader::new(bytes), Vec::new());
    while !reader.is_empty() {
        let prefix: IpNet = match family {
            Family::Ipv4 => Ipv4Net::parse(&mut reader).ok()?.into(),
            Family::Ipv6 => Ipv6Net::parse(&mut reader).ok()?.into(),
        };
        // The bits that pad a prefix to whole bytes may have any value.
        prefixes.push(prefix.trunc());
    }
    Some(prefixes)
}
