//! Compiles the gateway's tenant filters, `bpf/border.c`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    southd_bpf_build::compile("bpf", "border")
}
