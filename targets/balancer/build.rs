//! Generates the Rust types of the load balancer's maps from the C headers in `bpf/`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    southd_bpf_build::layouts("bpf")
}
