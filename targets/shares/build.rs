//! Generates the Rust types of the `shares` map from the C headers in `bpf/`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    southd_bpf_build::layouts("bpf")
}
