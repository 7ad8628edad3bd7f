fn main() -> Result<(), Box<dyn std::error::Error>> {
    southd_bpf_build::layouts("bpf")
}
