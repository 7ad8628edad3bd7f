//! Why an SA failed or closed. VICI tells that only in the lines of charon's log.

use crate::Reason;

/// With charon's default timers this is 24 s after a request. charon itself would wait for 165 s.
const LAST_RETRANSMISSION: u32 = 3;

#[derive(Debug, PartialEq)]
pub enum Clue {
    /// The peer has stopped answering on this SA.
    Dead,
    Down(Reason),
}

pub fn read(line: &str, uses_key: bool) -> Option<Clue> {
    let line = line.trim();
    let has = |words: &[&str]| words.iter().any(|word| line.contains(word));
    if let Some((count, _)) = line.strip_prefix("retransmit ").and_then(|rest| rest.split_once(" of request"))
    {
        return (count.parse::<u32>().ok()? >= LAST_RETRANSMISSION).then_some(Clue::Dead);
    }
    Some(Clue::Down(if line.starts_with("giving up after") && has(&["retransmits"]) {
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
        // Some of these quote an identity that the peer chose.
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
        assert_eq!(read("retransmit 3 of request with message ID 7", true), Some(Clue::Dead));
        assert_eq!(read("received retransmit of request with ID 7, retransmitting response", true), None);
    }

    #[test]
    fn an_unforeseen_refusal_is_quoted_on_one_line() {
        let reason = Reason::Refused("received INVALID_SYNTAX notify error".into());
        assert_eq!(read("received INVALID_\nSYNTAX notify error", true), Some(Clue::Down(reason)));
    }
}
