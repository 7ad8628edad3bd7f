//! Message framing: splits a TCP stream into messages, and encodes one.

use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::notification::{BgpNotificationMessage, MessageHeaderError};
use netgauze_bgp_pkt::route_refresh::BgpRouteRefreshMessage;
use netgauze_parse_utils::WritablePdu;
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFrom;

use crate::error::Error;
use crate::family::Family;
use crate::notice::Notice;

const MARKER: [u8; 16] = [0xff; 16];
const HEADER: usize = 19;
pub const MAX_MESSAGE: usize = 4096;
/// The placeholder for a 4-byte ASN in a 2-byte field.
pub const AS_TRANS: u16 = 23456;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// The properties of a session that decide how its UPDATEs are encoded.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    pub has_wide_asns: bool,
    pub is_internal: bool,
}

pub enum Message<'a> {
    Open(&'a [u8]),
    Update(&'a [u8]),
    Notification(Notice),
    Keepalive,
    /// A ROUTE-REFRESH for a family, or `None` for one that must be ignored.
    Refresh(Option<Family>),
}

impl Message<'_> {
    pub fn kind(&self) -> u8 {
        match self {
            Self::Open(_) => OPEN,
            Self::Update(_) => UPDATE,
            Self::Notification(_) => NOTIFICATION,
            Self::Keepalive => KEEPALIVE,
            Self::Refresh(_) => ROUTE_REFRESH,
        }
    }
}

/// Takes the first message off `stream`, if it is complete.
pub fn next_message<'a>(stream: &mut &'a [u8]) -> Result<Option<Message<'a>>, Error> {
    let Some(&[ref marker @ .., high, low, kind]) = stream.first_chunk::<HEADER>() else { return Ok(None) };
    let fault =
        |what, error| Error::Protocol { what, answer: BgpNotificationMessage::MessageHeaderError(error) };
    if *marker != MARKER {
        let error = MessageHeaderError::ConnectionNotSynchronized { value: [].into() };
        return Err(fault("something that is not BGP", error));
    }
    let lengths = match kind {
        OPEN => HEADER + 10..=MAX_MESSAGE,
        UPDATE | ROUTE_REFRESH => HEADER + 4..=MAX_MESSAGE,
        NOTIFICATION => HEADER + 2..=MAX_MESSAGE,
        KEEPALIVE => HEADER..=HEADER,
        _ => {
            let error = MessageHeaderError::BadMessageType { value: [kind].into() };
            return Err(fault("a message of an unknown type", error));
        }
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if !lengths.contains(&length) {
        let error = MessageHeaderError::BadMessageLength { value: [high, low].into() };
        return Err(fault("a message of an impossible length", error));
    }
    let Some(body) = stream.split_off(..length).and_then(|it| it.get(HEADER..)) else { return Ok(None) };
    Ok(Some(match kind {
        OPEN => Message::Open(body),
        UPDATE => Message::Update(body),
        NOTIFICATION => Message::Notification(Notice::read(body)),
        KEEPALIVE => Message::Keepalive,
        _ => Message::Refresh(
            BgpRouteRefreshMessage::parse(&mut SliceReader::new(body))
                .ok()
                .filter(|request| u8::from(request.operation_type()) == 0)
                .and_then(|request| Family::from_type(request.address_type())),
        ),
    }))
}

pub fn keepalive() -> Vec<u8> {
    encode(&BgpMessage::KeepAlive)
}

/// Encodes a message. If netgauze refuses, this logs that and returns no bytes. It must not panic, as some
/// messages hold a peer's bytes or a user's settings.
pub fn encode(message: &BgpMessage) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(message.len());
    if let Err(error) = message.write(&mut bytes) {
        tracing::error!("cannot write a BGP message: {error:?}");
        bytes.clear();
    }
    bytes
}

pub fn narrow(asn: u32) -> u16 {
    u16::try_from(asn).unwrap_or(AS_TRANS)
}
