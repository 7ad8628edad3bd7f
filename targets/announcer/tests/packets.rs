//! Loads the announcer into the kernel. It needs root.

#[test]
fn the_verifier_takes_every_program_with_room_to_spare() {
    let announcer = southd_announcer::Announcer::load(None).expect("loading BPF programs needs root");
    southd_bpf::require_headroom(&announcer.program_sizes().unwrap());
}
