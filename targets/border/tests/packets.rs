//! Loads the tenant filters into the kernel. It needs root.

#[test]
fn the_verifier_takes_every_program_with_room_to_spare() {
    let filters = southd_border::TenantFilters::load().expect("loading BPF programs needs root");
    southd_bpf::require_headroom(&filters.program_sizes().unwrap());
}
