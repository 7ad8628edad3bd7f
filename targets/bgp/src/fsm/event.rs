//! What goes into a peer's state machine, and what comes out of it.

use std::net::IpAddr;

use netgauze_bgp_pkt::notification::{BgpNotificationMessage, FiniteStateMachineError};

use crate::State;
use crate::error::Error;
use crate::wire::Message;

/// Names one TCP connection of a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(pub(super) u64);

/// Something that has happened on one connection.
pub enum Event<'a> {
    /// A dial succeeded, from this local address.
    Connected(IpAddr),
    Received(&'a [u8]),
    /// All that was to be sent has been taken by the kernel.
    Drained,
    Failed(Error),
}

/// What the state machine asks its caller to do.
#[derive(Debug)]
pub enum Action {
    Dial(LinkId),
    Send(LinkId, Vec<u8>),
    Close(LinkId),
}

/// The answer of RFC 6608 to a message that does not belong in `state`.
pub(super) fn unexpected(message: &Message, state: State) -> Error {
    let value = [message.kind()].into();
    let error = match state {
        State::OpenSent => FiniteStateMachineError::ReceiveUnexpectedMessageInOpenSentState { value },
        State::OpenConfirm => FiniteStateMachineError::ReceiveUnexpectedMessageInOpenConfirmState { value },
        _ => FiniteStateMachineError::ReceiveUnexpectedMessageInEstablishedState { value },
    };
    Error::Protocol {
        what: "a message out of turn",
        answer: BgpNotificationMessage::FiniteStateMachineError(error),
    }
}
