//! The OPEN message and its capabilities.

use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::capabilities::{
    BgpCapability, FourOctetAsCapability, GracefulRestartAddressFamily, GracefulRestartCapability,
    MultiProtocolExtensionsCapability,
};
use netgauze_bgp_pkt::notification::{BgpNotificationMessage, OpenMessageError};
use netgauze_bgp_pkt::open::{BGP_VERSION, BgpOpenMessage, BgpOpenMessageParameter};
use netgauze_parse_utils::error::ParseError;
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFrom;

use super::message::{encode, narrow};
use crate::error::Error;
use crate::family::{Family, PerFamily, UNICAST};

const CAPABILITIES: u8 = 2;
const MULTIPROTOCOL: u8 = 1;
const GRACEFUL_RESTART: u8 = 64;
const WIDE_ASNS: u8 = 65;

#[derive(Clone, Debug, PartialEq)]
pub struct Open {
    pub asn: u32,
    pub router_id: u32,
    pub hold_seconds: u16,
    pub has_wide_asns: bool,
    pub families: PerFamily<bool>,
    pub restart: Option<Restart>,
}

/// The graceful restart capability (RFC 4724).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Restart {
    pub has_restarted: bool,
    pub seconds: u16,
    /// For each family whose routes should be kept, whether its forwarding state was preserved.
    pub forwarding: PerFamily<Option<bool>>,
}

fn fault(what: &'static str, error: OpenMessageError) -> Error {
    Error::Protocol { what, answer: BgpNotificationMessage::OpenMessageError(error) }
}

fn malformed<E>(_: E) -> Error {
    fault("a malformed OPEN", OpenMessageError::Unspecific { value: [].into() })
}

impl Open {
    pub fn read(body: &[u8]) -> Result<Self, Error> {
        let Some((&BGP_VERSION, body)) = body.split_first() else {
            let error = OpenMessageError::UnsupportedVersionNumber { value: [0, BGP_VERSION].into() };
            return Err(fault("an OPEN for a version other than BGP-4", error));
        };
        let mut reader = SliceReader::new(body);
        let mut open = Self {
            asn: reader.read_u16_be().map_err(malformed)?.into(),
            hold_seconds: reader.read_u16_be().map_err(malformed)?,
            router_id: reader.read_u32_be().map_err(malformed)?,
            has_wide_asns: false,
            families: PerFamily::default(),
            restart: None,
        };
        let mut names_families = false;
        for (kind, mut capabilities) in parameters(&mut reader).map_err(malformed)? {
            if kind != CAPABILITIES {
                let error = OpenMessageError::UnsupportedOptionalParameter { value: [].into() };
                return Err(fault("an OPEN with an unknown parameter", error));
            }
            while !capabilities.is_empty() {
                let [code, length] = capabilities.peek_array().map_err(malformed)?;
                let mut capability = capabilities.take_slice(2 + usize::from(length)).map_err(malformed)?;
                names_families |= code == MULTIPROTOCOL;
                if matches!(code, MULTIPROTOCOL | GRACEFUL_RESTART | WIDE_ASNS) {
                    match BgpCapability::parse(&mut capability) {
                        Ok(capability) => open.note(&capability),
                        Err(error) if code == WIDE_ASNS => return Err(malformed(error)),
                        // Ignore it, as it may name a family that netgauze does not know.
                        Err(_) => {}
                    }
                }
            }
        }
        if !reader.is_empty() {
            return Err(malformed(()));
        }
        open.families[Family::Ipv4] |= !names_families;
        Ok(open)
    }

    fn note(&mut self, capability: &BgpCapability) {
        match capability {
            BgpCapability::MultiProtocolExtensions(offer) => {
                if let Some(family) = Family::from_type(offer.address_type()) {
                    self.families[family] = true;
                }
            }
            BgpCapability::FourOctetAs(offer) => (self.asn, self.has_wide_asns) = (offer.asn4(), true),
            BgpCapability::GracefulRestartCapability(offer) => {
                let forwarding = PerFamily(Family::BOTH.map(|family| {
                    let mut entries = offer.address_families().iter();
                    Some(
                        entries
                            .find(|entry| entry.address_type() == family.address_type())?
                            .forwarding_state(),
                    )
                }));
                self.restart =
                    Some(Restart { has_restarted: offer.restart(), seconds: offer.time(), forwarding });
            }
            _ => {}
        }
    }

    /// Validates a peer's OPEN against `ours` and the `asn` that is configured for the peer.
    pub fn check(&self, ours: &Self, asn: u32) -> Result<(), Error> {
        let value = Box::default();
        if self.asn != asn {
            Err(Error::WrongAsn { expected: asn, found: self.asn })
        } else if matches!(self.hold_seconds, 1 | 2) {
            Err(fault("a hold time of less than 3 s", OpenMessageError::UnacceptableHoldTime { value }))
        } else if self.router_id == 0 {
            Err(fault("the router ID 0", OpenMessageError::BadBgpIdentifier { value }))
        } else if (self.router_id, self.asn) == (ours.router_id, ours.asn) {
            Err(fault("this machine's own router ID", OpenMessageError::BadBgpIdentifier { value }))
        } else if self.families == PerFamily([false; 2]) {
            let wanted = Family::BOTH.map(|family| [MULTIPROTOCOL, 4, 0, family as u8, 0, UNICAST]);
            let error = OpenMessageError::UnsupportedCapability { value: wanted.concat().into() };
            Err(fault("an OPEN that offers neither IPv4 nor IPv6 unicast", error))
        } else {
            Ok(())
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let families = Family::BOTH.into_iter().filter(|family| self.families[*family]);
        let mut capabilities: Vec<_> = families
            .map(|family| MultiProtocolExtensionsCapability::new(family.address_type()))
            .map(BgpCapability::MultiProtocolExtensions)
            .collect();
        capabilities.push(BgpCapability::RouteRefresh);
        if self.has_wide_asns {
            capabilities.push(BgpCapability::FourOctetAs(FourOctetAsCapability::new(self.asn)));
        }
        if let Some(restart) = self.restart {
            let entry = |family: Family| {
                Some(GracefulRestartAddressFamily::new(restart.forwarding[family]?, family.address_type()))
            };
            let entries: Vec<_> = Family::BOTH.into_iter().filter_map(entry).collect();
            let offer =
                GracefulRestartCapability::new(restart.has_restarted, false, restart.seconds, entries);
            capabilities.push(BgpCapability::GracefulRestartCapability(offer));
        }
        let parameters = [BgpOpenMessageParameter::new_capabilities(capabilities)];
        let open =
            BgpOpenMessage::new(narrow(self.asn), self.hold_seconds, self.router_id.into(), parameters);
        encode(&BgpMessage::Open(open))
    }
}

/// Parses each optional parameter's type and value, in the classic form or the extended one of RFC 9072.
fn parameters<'a>(reader: &mut SliceReader<'a>) -> Result<Vec<(u8, SliceReader<'a>)>, ParseError> {
    let mut length = usize::from(reader.read_u8()?);
    let is_long = length != 0 && reader.peek_u8()? == u8::MAX;
    if is_long {
        reader.read_u8()?;
        length = reader.read_u16_be()?.into();
    }
    let (mut list, mut parameters) = (reader.take_slice(length)?, Vec::new());
    while !list.is_empty() {
        let kind = list.read_u8()?;
        let length = if is_long { list.read_u16_be()? } else { list.read_u8()?.into() };
        parameters.push((kind, list.take_slice(length.into())?));
    }
    Ok(parameters)
}
