//! The reasons why a session ends or a socket cannot be opened, worded for the operator.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use netgauze_bgp_pkt::notification::BgpNotificationMessage;

use crate::family::Family;
use crate::notice::Notice;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(&'static str),
    #[error("cannot listen for {protocol} on {address}: {source}")]
    Listen { protocol: &'static str, address: SocketAddr, source: io::Error },
    #[error("cannot send BFD to {peer}: {source}")]
    BfdSend { peer: IpAddr, source: io::Error },
    #[error("cannot connect from {address}: {source}; check that this machine has that address")]
    Bind { address: IpAddr, source: io::Error },
    #[error("cannot set the TCP MD5 password: {0}")]
    Md5(io::Error),
    #[error("the connection failed: {0}")]
    Transport(io::Error),
    #[error("the peer refuses connections to port 179; check that BGP runs there")]
    Refused,
    #[error(
        "the peer does not answer on port 179; check its address, firewalls, and that both sides have the same \
         password or none"
    )]
    NoAnswer,
    #[error("the peer closed the connection; check that it has this machine as a neighbor")]
    Closed,
    #[error("the peer ended the session by closing its connection")]
    Lost,
    #[error("the peer accepted the connection and did not finish opening a session")]
    Silent,
    #[error("the peer sent a notification: {0}")]
    Notified(Notice),
    #[error("the peer sent {what}")]
    Protocol { what: &'static str, answer: BgpNotificationMessage },
    #[error("the peer sent an UPDATE with {0}; its routes count as withdrawn")]
    BadUpdate(String),
    #[error("the peer is in AS {found}, and is configured here as AS {expected}")]
    WrongAsn { expected: u32, found: u32 },
    #[error("the peer sent nothing for the hold time of {0} s")]
    HoldTime(u64),
    #[error("the peer has stopped reading from its connection")]
    NotReading,
    #[error("the peer announced more than {limit} prefixes; filter them there, or raise the limit")]
    PrefixLimit { limit: u32, family: Family },
    #[error("BFD found the path to the peer down")]
    BfdDown,
    #[error("another connection to the peer is used")]
    Collision,
    #[error("the session's settings changed")]
    Reconfigured,
    #[error("the peer is no longer configured")]
    Removed,
}

impl Error {
    /// Whether this error often follows from another, and so should not replace that one in the status.
    pub fn is_vague(&self) -> bool {
        match self {
            Self::Notified(notice) => notice.is_rejection(),
            Self::Transport(_) | Self::Refused | Self::NoAnswer | Self::Closed | Self::Lost => true,
            Self::Silent | Self::Reconfigured => true,
            _ => false,
        }
    }

    pub fn is_collision(&self) -> bool {
        matches!(self, Self::Collision) || matches!(self, Self::Notified(notice) if notice.is_collision())
    }

    /// Whether TCP ended without a NOTIFICATION, which is how a graceful restart begins.
    pub fn is_loss(&self) -> bool {
        matches!(self, Self::Transport(_) | Self::Closed | Self::Lost | Self::NoAnswer)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionRefused => Self::Refused,
            // These are reported alike, because which of them a retry gets is a matter of timing.
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::NotConnected => Self::Closed,
            ErrorKind::TimedOut | ErrorKind::HostUnreachable => Self::NoAnswer,
            _ => Self::Transport(error),
        }
    }
}
