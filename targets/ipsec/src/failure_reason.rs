//! Works out why an IKE SA failed or closed. VICI reports that only as lines of charon's log, so this parses
//! them.

use crate::Reason;

/// The retransmission at which the peer is taken for dead. With charon's default timers that is 24 s after a
/// request, where charon itself would wait for 165 s.
const LAST_RETRANSMISSION: u32 = 3;

/// What a log line says about an SA.
#[derive(Debug, PartialEq)]
pub enum SaFailure {
    /// The peer has stopped answering on this SA.
    Dead,
    /// The SA failed or closed for this reason.
    Down(Reason),
}

/// Parses one log line. `uses_key` says that the tunnel authenticates with a pre-shared key.
pub fn read(line: &str, uses_key: bool) -> Option<SaFailure> {
    let line = line.trim();
    let has = |words: &[&str]| words.iter().any(|word| line.contains(word));
    if let Some((count, _)) = line.strip_prefix("retransmit ").and_then(|rest| rest.split_once(" of request"))
    {
        return (count.parse::<u32>().ok()? >= LAST_RETRANSMISSION).then_some(SaFailure::Dead);
    }
    Some(SaFailure::Down(if line.starts_with("giving up after") && has(&["retransmits"]) {
        Reason::Silent
    } else if line.starts_with("deleting") && line.ends_with("inactivity") {
        Reason::Idle
    } else if has(&["received AUTHENTICATION_FAILED", "but MAC mismatched", "no trusted "]) {
        if uses_key { Reason::WrongKey } else { Reason::WrongCertificate }
    } else if has(&["received NO_PROPOSAL_CHOSEN notify, no CHILD_SA", "no acceptable proposal found"]) {
        Reason::NoEspProposal
    } else if has(&["received NO_PROPOSAL_CHOSEN", "received proposals unacceptable"]) {
        Reason::NoProposal
    } else if has(&["received TS_UNACCEPTABLE", "no acceptable traffic selectors"])
        || (line.starts_with("traffic selectors") && line.ends_with("unacceptable"))
    {
        Reason::Selectors
    } else if has(&["(SAD) in kernel", "(SPD) in kernel", "unable to allocate SPI", "allocating SPI failed"])
    {
        Reason::Kernel
    } else if has(&[
        " notify error",
        " notify, no CHILD_SA built",
        "constraint check failed",
        "no private key found",
        "no shared key found",
        "not supported!",
    ]) {
        // Some of these lines quote an identity that the peer chose, so the text is sanitized.
        Reason::Refused(line.chars().filter(|letter| !letter.is_control()).take(200).collect())
    } else {
        return None;
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_third_retransmission_of_a_request_means_death() {
        assert_eq!(read("retransmit 2 of request with message ID 7", true), None);
        assert_eq!(read("retransmit 3 of request with message ID 7", true), Some(SaFailure::Dead));
        assert_eq!(read("received retransmit of request with ID 7, retransmitting response", true), None);
    }

    #[test]
    fn an_unforeseen_refusal_is_quoted_on_one_line() {
        let reason = Reason::Refused("received INVALID_SYNTAX notify error".into());
        assert_eq!(read("received INVALID_\nSYNTAX notify error", true), Some(SaFailure::Down(reason)));
    }
}
