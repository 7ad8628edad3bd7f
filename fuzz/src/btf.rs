//! Fuzzes the parser of BTF, the type information by which an agent reads a map that another build has pinned.

pub use southd_bpf::fuzzing::btf as body;

/// The seeds, one for each BTF type. Each file of seeds/btf/ is the `.BTF` section that clang gives the structs of a
/// `layout.h`.
pub fn seeds() -> Vec<Vec<u8>> {
    let files = crate::target::files("seeds", "btf");
    let with_each_type = |(_, btf): (_, Vec<u8>)| (1..=u8::MAX).map(move |id| [&btf[..], &[id]].concat());
    files.flat_map(with_each_type).filter(|seed| body(seed)).collect()
}
