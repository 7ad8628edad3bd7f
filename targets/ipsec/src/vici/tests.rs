//! Tests of VICI's encoding and of its client.

use std::time::Duration;

use southd_lab::fuzz;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::packet::{self, Packet};
use super::{Client, Message};
use crate::Error;

fn sample() -> Message {
    let inner = Message::default().with_list("l", ["x", ""]);
    Message::default().with("k", "vv").with_section("s", inner)
}

fn event() -> Vec<u8> {
    packet::frame(7, "log", &sample()).unwrap()
}

#[test]
fn a_message_has_the_protocols_bytes() {
    let expected = b"\x03\x01k\0\x02vv\x01\x01s\x04\x01l\x05\0\x01x\x05\0\0\x06\x02";
    let mut bytes = Vec::new();
    sample().encode(&mut bytes).unwrap();
    assert_eq!(bytes, expected);
    assert_eq!(Message::decode(expected).unwrap(), sample());
}

#[test]
fn sizes_and_nesting_are_bounded() {
    let nested = |depth| [b"\x01\0".repeat(depth), vec![2; depth]].concat();
    assert!(Message::decode(&nested(16)).is_ok());
    for bad in [&nested(100_000)[..], b"\x02", b"\x01\0", b"\x04\0", b"\x05\0\0", b"\x03\0\0\x02v"] {
        assert!(Message::decode(bad).is_err());
    }
    assert!(packet::take(&mut vec![0xff; 4]).is_err());
    assert!(packet::frame(0, "c", &Message::default().with("k", vec![0; 1 << 16])).is_err());
    assert!(packet::frame(0, "c", &Message::default().with_list("l", vec![[0; 1024]; 1024])).is_err());
}

#[test]
fn a_mutated_packet_is_refused_or_survives_a_round_trip() {
    let mut random = fuzz::random();
    let (mut read, mut refused) = (0, 0);
    for _ in 0..fuzz::rounds(100_000) {
        let mut bytes = event();
        fuzz::mutate(&mut bytes, &mut random);
        match packet::take(&mut bytes) {
            Ok(Some(Packet::Event(event))) => {
                let mut again = Vec::new();
                event.message.encode(&mut again).unwrap();
                assert_eq!(Message::decode(&again).unwrap(), event.message);
                read += 1;
            }
            Ok(_) => {}
            Err(_) => refused += 1,
        }
    }
    assert!(read > 1000 && refused > 1000, "{read} were read and {refused} refused");
}

#[tokio::test]
async fn a_cancelled_wait_loses_nothing_and_the_end_is_an_error() {
    let (near, mut far) = UnixStream::pair().unwrap();
    let (mut client, bytes) = (Client::over(near), event());
    far.write_all(&bytes[..9]).await.unwrap();
    assert!(timeout(Duration::from_millis(20), client.event()).await.is_err());
    far.write_all(&[&bytes[9..], &bytes[..9]].concat()).await.unwrap();
    drop(far);
    assert_eq!(client.event().await.unwrap().message, sample());
    assert!(matches!(client.event().await, Err(Error::Closed)));
}

#[tokio::test]
async fn an_event_during_a_command_is_kept() {
    let (near, mut far) = UnixStream::pair().unwrap();
    let mut client = Client::over(near);
    far.write_all(&[&event()[..], b"\0\0\0\x01\x01"].concat()).await.unwrap();
    assert_eq!(client.call("version", &Message::default()).await.unwrap(), Message::default());
    assert_eq!(client.waiting_event().unwrap().name, "log");
}
