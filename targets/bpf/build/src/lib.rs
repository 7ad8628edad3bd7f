//! For build scripts: compiles a BPF program, and generates the Rust types of its maps from the same C.

mod pinned_names;
mod variant;

use std::error::Error;
use std::fmt::Write;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use bindgen::callbacks::{DeriveInfo, ParseCallbacks};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The directory of all targets, relative to one of them. `#include` finds the shared headers from there.
const TARGETS: &str = "..";
const SHARED: [&str; 4] = ["bpf/include", "balancer/bpf", "drops/bpf", "shares/bpf"];

/// Returns the directory to read the C of `directory` from, and the compiler's include flags.
fn sources(directory: &str) -> Result<(PathBuf, [String; 2])> {
    println!("cargo::rerun-if-changed={directory}");
    SHARED.iter().for_each(|shared| println!("cargo::rerun-if-changed={TARGETS}/{shared}"));
    let (targets, own) = match cfg!(feature = "variant") {
        true => variant::sources(Path::new(TARGETS), &SHARED, directory, Path::new(&env::var("OUT_DIR")?))?,
        false => (TARGETS.into(), directory.into()),
    };
    // Debian keeps <asm/types.h> in a directory per architecture, which the BPF target does not search.
    let system = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);
    Ok((own, [system, format!("-iquote{}", targets.display())]))
}

/// Compiles `directory/name.c` to `name.o` in `OUT_DIR`, and writes its `layouts` beside it.
pub fn build(directory: &str, name: &str) -> Result<()> {
    layouts(directory)?;
    compile(directory, name)
}

/// Compiles `directory/name.c` to `name.o` in `OUT_DIR`. A program that has no maps needs only this.
pub fn compile(directory: &str, name: &str) -> Result<()> {
    println!("cargo::rerun-if-env-changed=CLANG");
    let ((directory, includes), out) = (sources(directory)?, PathBuf::from(env::var("OUT_DIR")?));
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let status = Command::new(&clang)
        .args(["-target", "bpf", "-mcpu=v3", "-O2", "-g", "-Wall", "-Werror", "-fno-strict-aliasing"])
        .args(includes)
        .args((env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64").then_some("-DLOADS_ARE_ORDERED"))
        .arg(format!("-fdebug-prefix-map={}=.", env::current_dir()?.display()))
        .arg("-c")
        .arg(directory.join(name).with_extension("c"))
        .arg("-o")
        .arg(out.join(name).with_extension("o"))
        .status()
        .map_err(|error| format!("cannot run {clang}: {error}; `make tools` installs it"))?;
    if !status.success() {
        return Err(format!("{clang} failed to compile {name}.c").into());
    }
    Ok(())
}

/// Writes `layout.rs` in `OUT_DIR`. It has the types and constants of `layout.h` and its `*_layout.h`, a `southd_bpf::Spec` for
/// each `TABLE` and `RING` line of `maps.h`, and `DEFINITIONS`, a hash of all those.
pub fn layouts(directory: &str) -> Result<()> {
    let ((directory, includes), out) = (sources(directory)?, PathBuf::from(env::var("OUT_DIR")?));
    let header = directory.join("layout.h");
    let types = bindgen::builder()
        .header(header.to_string_lossy())
        .allowlist_file(directory.join("[a-z_]*layout.h").to_string_lossy())
        .clang_args(includes)
        .generate_comments(false)
        .layout_tests(false)
        .prepend_enum_name(false)
        .derive_eq(true)
        .derive_hash(true)
        .formatter(bindgen::Formatter::None)
        .parse_callbacks(Box::new(PlainData))
        .generate()?
        .to_string();
    let pinned_types = pinned_names::substitute(&types);
    let specs = specs(&fs::read_to_string(directory.join("maps.h"))?, &pinned_types)?;
    let definitions = BuildHasherDefault::<DefaultHasher>::default()
        .hash_one((pinned_types, pinned_names::substitute(&specs)));
    let defaults = defaults(&types);
    Ok(fs::write(
        out.join("layout.rs"),
        format!("{types}{defaults}{specs}pub const DEFINITIONS: &str = \"{definitions:x}\";"),
    )?)
}

/// Implements `Default` as all zeros for every struct. It cannot be derived for one with a long array.
fn defaults(types: &str) -> String {
    let names = types.split("pub struct ").skip(1).filter_map(|rest| rest.split_whitespace().next());
    let zeroed = "fn default() -> Self { bytemuck::Zeroable::zeroed() }";
    names.map(|name| format!("impl Default for {name} {{ {zeroed} }}\n")).collect()
}

/// Derives `Pod` for every generated struct, which also proves that it has no padding.
#[derive(Debug)]
struct PlainData;

impl ParseCallbacks for PlainData {
    fn add_derives(&self, _: &DeriveInfo<'_>) -> Vec<String> {
        vec!["bytemuck::Pod".into(), "bytemuck::Zeroable".into()]
    }
}

/// The text of a struct's fields, and of those of the structs inside it. `types` must have no spaces.
fn definition(types: &str, name: &str) -> String {
    let body = types.split_once(&format!("pubstruct{name}{{")).and_then(|(_, rest)| rest.split_once('}'));
    let Some((body, _)) = body else { return name.into() };
    let inner =
        body.split(':').skip(1).filter_map(|field| field.trim_start_matches('[').split([';', ',']).next());
    inner.fold(body.into(), |all, inner| all + &definition(types, inner))
}

/// Generates a `Spec` constant for each map and ring buffer in the text of a `maps.h`.
fn specs(maps: &str, types: &str) -> Result<String> {
    let types: String = types.split_whitespace().collect();
    let definition = |name| definition(&types, &pinned_names::substitute(name));
    let mut specs = String::new();
    for line in maps.lines().filter_map(|line| line.strip_prefix("TABLE(")?.strip_suffix(");")) {
        let [name, kind, key, value, entries, flags] = arguments(line)[..] else {
            return Err(format!("TABLE({line}) must have six arguments").into());
        };
        let layout = format!("{kind} {flags} {} {}", definition(key), definition(value));
        let (constant, key, value) = (name.to_uppercase(), primitive(key), primitive(value));
        let spec = format!("southd_bpf::Spec::new({name:?}, {layout:?}, {entries})");
        writeln!(specs, "pub const {constant}: southd_bpf::Spec<{key}, {value}> = {spec};")?;
    }
    for line in maps.lines().filter_map(|line| line.strip_prefix("RING(")?.strip_suffix(");")) {
        let [name, item, bytes] = arguments(line)[..] else {
            return Err(format!("RING({line}) must have three arguments").into());
        };
        let spec = format!("southd_bpf::Spec::new({name:?}, {:?}, {bytes})", definition(item));
        writeln!(specs, "pub const {}: southd_bpf::Spec<(), {item}> = {spec};", name.to_uppercase())?;
    }
    Ok(specs)
}

fn arguments(line: &str) -> Vec<&str> {
    line.split(',').map(|field| field.trim().trim_start_matches("struct ")).collect()
}

fn primitive(name: &str) -> &str {
    match name {
        "__s64" => "i64",
        _ => name.trim_start_matches("__"),
    }
}
