//! Encodes the NOTIFICATION for an error that ends a connection.

use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::notification::BgpNotificationMessage::{self, CeaseError as Cease};
use netgauze_bgp_pkt::notification::{CeaseError, HoldTimerExpiredError, OpenMessageError};

use super::message::encode;
use crate::error::Error;
use crate::family::UNICAST;

/// The NOTIFICATION to send when `error` ends a connection, if any.
pub fn notification_for(error: &Error) -> Option<Vec<u8>> {
    let value = Box::default();
    let notification = match error {
        Error::Protocol { answer, .. } => answer.clone(),
        Error::WrongAsn { .. } => {
            BgpNotificationMessage::OpenMessageError(OpenMessageError::BadPeerAs { value })
        }
        Error::HoldTime(_) | Error::Silent => {
            BgpNotificationMessage::HoldTimerExpiredError(HoldTimerExpiredError::Unspecific {
                sub_code: 0,
                value,
            })
        }
        Error::PrefixLimit { limit, family } => {
            let value =
                [&(*family as u16).to_be_bytes()[..], &[UNICAST], &limit.to_be_bytes()].concat().into();
            Cease(CeaseError::MaximumNumberOfPrefixesReached { value })
        }
        Error::BfdDown => Cease(CeaseError::BfdDown { value }),
        Error::Collision => Cease(CeaseError::ConnectionCollisionResolution { value }),
        Error::Reconfigured => Cease(CeaseError::OtherConfigurationChange { value }),
        Error::Removed => Cease(CeaseError::PeerDeConfigured { value }),
        _ => return None,
    };
    Some(encode(&BgpMessage::Notification(notification)))
}
