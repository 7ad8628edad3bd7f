//! Validates a peer's configuration, and decides whether a change needs a new session.

use crate::error::Error;
use crate::{Desired, Password, PeerConfig};

/// Fails with the first rule that the settings break.
pub(crate) fn check(peer: &PeerConfig, own: &Desired) -> Result<(), Error> {
    let rules = [
        (own.asn != 0 && peer.asn != 0, "an ASN must not be 0"),
        (own.router_id != 0, "the router ID must not be 0"),
        (
            !peer.address.is_unspecified() && !peer.address.is_multicast(),
            "the peer's address must be a unicast address",
        ),
        (
            peer.local_address.is_none_or(|local| local.is_ipv4() == peer.address.is_ipv4()),
            "the local address must be of the same family as the peer's",
        ),
        (
            peer.password.as_ref().is_none_or(|key| (1..=Password::MAX_BYTES).contains(&key.bytes().len())),
            "the password must have 1 to 80 bytes",
        ),
        (
            peer.hold_time.is_zero() || (3..=65535).contains(&peer.hold_time.as_secs()),
            "the hold time must be 0, or 3 to 65535 s",
        ),
        (peer.restart_time.as_secs() <= 4095, "the restart time must be at most 4095 s"),
        (
            peer.bfd.is_none_or(|bfd| (1..=3_600_000).contains(&bfd.interval.as_millis())),
            "the BFD interval must be 1 ms to 1 h",
        ),
        (peer.bfd.is_none_or(|bfd| bfd.multiplier != 0), "the BFD multiplier must not be 0"),
    ];
    rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Error::Invalid(rule)))
}

/// Whether a session that was opened with `peer` can continue with `other`, without a reset.
pub(crate) fn has_same_session(peer: &PeerConfig, other: &PeerConfig) -> bool {
    (peer.address, peer.asn, peer.local_address) == (other.address, other.asn, other.local_address)
        && (peer.hold_time, peer.restart_time) == (other.hold_time, other.restart_time)
        && peer.password == other.password
}
