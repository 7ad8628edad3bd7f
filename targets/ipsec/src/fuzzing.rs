//! The body and seeds of the fuzz target `vici`.

use std::time::{Duration, Instant, SystemTime};

use crate::progress::Progress;
use crate::vici::Message;
use crate::vici::packet::{self, Packet};
use crate::{Reason, failure_reason, sa};

/// Parses a stream from charon as the driver does. Returns whether it had a packet.
pub fn vici(input: &[u8]) -> bool {
    let (mut received, mut progress, mut now) = (input.to_vec(), Progress::default(), Instant::now());
    loop {
        let before = received.len();
        let Ok(Some(packet)) = packet::take(&mut received) else { return before < input.len() };
        assert!(received.len() < before, "the client would spin");
        let message = match packet {
            Packet::Answer(message) => message,
            Packet::Event(event) => event.message,
            Packet::Unknown => continue,
        };
        // A name that was not UTF-8 may have grown too long to encode.
        let mut bytes = Vec::new();
        if message.encode(&mut bytes).is_ok() {
            assert!(Message::decode(&bytes).is_ok_and(|again| again == message), "{bytes:x?}");
        }
        if let Some(failure_reason::SaFailure::Down(reason)) =
            message.text("msg").and_then(|line| failure_reason::read(line, true))
        {
            assert!(!matches!(&reason, Reason::Refused(why) if why.contains(char::is_control)));
            progress.record_failure(reason);
        }
        let sas = Vec::from_iter(message.sections().filter_map(|(_, sa)| sa::read(sa)));
        now += Duration::from_secs(4);
        let ended = progress.step(&sas, now, SystemTime::UNIX_EPOCH).terminate;
        assert!(ended.iter().all(|id| sas.iter().any(|sa| sa.id == *id)), "it ends an SA that is not listed");
    }
}

pub fn vici_seeds() -> Vec<Vec<u8>> {
    let event =
        |name: &str, message: Message| packet::frame(packet::EVENT, name, &message).unwrap_or_default();
    let listing = |sa: Message| event(sa::EVENT, Message::default().with_section("southd-1", sa));
    let sa = |state: &str| Message::default().with("uniqueid", "7").with("state", state);
    let child = Message::default().with("state", "INSTALLED").with("install-time", "5");
    let children = Message::default().with_section("southd-1-1", child);
    let log = |line: &str| event("log", Message::default().with("msg", line));
    let packets = [
        listing(sa("CONNECTING").with("initiator", "yes").with("responder-spi", "00ab")),
        listing(sa("ESTABLISHED").with_list("tasks-active", ["CHILD_CREATE"])),
        listing(sa("ESTABLISHED").with("established", "9").with_section("child-sas", children)),
        log("retransmit 3 of request with message ID 7"),
        log("received AUTHENTICATION_FAILED notify error"),
        log("received INVALID_SYNTAX notify error"),
        b"\0\0\0\x0e\x01\x03\x07success\0\x02no".into(),
    ];
    [packets.concat()].into_iter().chain(packets).collect()
}
