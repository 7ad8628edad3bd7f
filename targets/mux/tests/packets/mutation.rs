//! Tests with mutated frames. One for a VIP reaches a back end unchanged or is dropped, and any other is left
//! alone.

use southd_lab::fuzz::{self, Frames};
use southd_mux::{Hook, Verdict};

use crate::frames::{MUX_MAC, TOR_MAC, VIPS};
use crate::rig::{BY_SOURCE, Rig, WEB};

#[test]
fn a_mutated_frame_is_steered_dropped_or_left_alone() {
    let addresses =
        format!("198.18.0.1 2001:db8:c::1 192.0.2.21 {}", format!("{} {} ", VIPS[0], VIPS[1]).repeat(6));
    let frames = Frames::new(&[TOR_MAC, MUX_MAC], &addresses, &[WEB, WEB, WEB, BY_SOURCE, 1100]);
    let (rig, mut random, mut fates) = (Rig::new(1..=4), fuzz::random(), [0; 3]);
    for round in 0..fuzz::rounds(40_000) {
        if round % 1000 == 0 {
            rig.teach_next_hops();
        }
        let frame = frames.next(&mut random);
        let is_for_vip = frame[..6] == MUX_MAC
            && VIPS.iter().any(|vip| match vip {
                std::net::IpAddr::V4(vip) => frame[12..14] == [8, 0] && frame[30..34] == vip.octets(),
                std::net::IpAddr::V6(vip) => frame[12..14] == [0x86, 0xdd] && frame[38..54] == vip.octets(),
            });
        if !is_for_vip {
            for hook in [Hook::Xdp, Hook::FromUplink, Hook::ToUplink] {
                assert_eq!(rig.run(hook, &frame), Verdict::Passed(frame.clone()));
            }
            fates[0] += 1;
        } else if frame.len() < 1400 {
            let backend = rig.deliver(&frame);
            assert!(backend.is_none_or(|backend| (1..=4).contains(&backend)));
            fates[1 + usize::from(backend.is_some())] += 1;
        } else if let Verdict::Passed(frame) = rig.run(Hook::Xdp, &frame) {
            assert!(!matches!(rig.run(Hook::FromUplink, &frame), Verdict::Passed(_)));
        }
    }
    assert!(fates.iter().all(|count| *count > 1000), "{fates:?}");
}
