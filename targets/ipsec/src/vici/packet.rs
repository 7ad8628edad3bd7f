//! VICI packets, and their framing in the stream.

use super::Message;
use super::message::{put_named, take_name, too_long};
use crate::Error;

pub const REQUEST: u8 = 0;
const RESPONSE: u8 = 1;
const UNKNOWN_COMMAND: u8 = 2;
pub const REGISTER: u8 = 3;
const CONFIRM: u8 = 5;
const UNKNOWN_EVENT: u8 = 6;
pub const EVENT: u8 = 7;
/// The longest packet, which is charon's own limit.
const MAX_LENGTH: usize = 512 * 1024;

/// A notification from charon, of a kind that the client has registered for.
pub struct Event {
    pub name: String,
    pub message: Message,
}

/// A packet from charon.
pub enum Packet {
    /// The answer to a command, or an empty one that confirms a registration.
    Answer(Message),
    Unknown,
    Event(Event),
}

pub fn frame(kind: u8, name: &str, message: &Message) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    put_named(&mut body, kind, name)?;
    message.encode(&mut body)?;
    let length = u32::try_from(body.len()).ok().filter(|_| body.len() <= MAX_LENGTH).ok_or_else(too_long)?;
    Ok([&length.to_be_bytes()[..], &body].concat())
}

/// Removes and returns the first packet in `received`, if it is complete.
pub fn take(received: &mut Vec<u8>) -> Result<Option<Packet>, Error> {
    let Some((length, rest)) = received.split_first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes(*length) as usize;
    if length > MAX_LENGTH {
        return Err(Error::Malformed("a packet is too long"));
    }
    let Some(mut body) = rest.get(..length) else { return Ok(None) };
    let packet = match body.split_off_first() {
        Some(&(RESPONSE | CONFIRM)) => Packet::Answer(Message::decode(body)?),
        Some(&(UNKNOWN_COMMAND | UNKNOWN_EVENT)) => Packet::Unknown,
        Some(&EVENT) => {
            let name = take_name(&mut body).ok_or(Error::Malformed("an event has no name"))?;
            Packet::Event(Event { name, message: Message::decode(body)? })
        }
        _ => return Err(Error::Malformed("a packet is of an unknown type")),
    };
    received.drain(..size_of::<u32>() + length);
    Ok(Some(packet))
}
