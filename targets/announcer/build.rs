//! Compiles the responder, `bpf/announcer.c`, and generates the Rust types of its map.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    southd_bpf_build::layouts("bpf")?;
    southd_bpf_build::compile("bpf", "announcer")
}
