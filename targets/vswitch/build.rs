//! Compiles the switch's BPF programs, and generates the Rust types of their maps.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    southd_bpf_build::build("bpf", "switch")
}
