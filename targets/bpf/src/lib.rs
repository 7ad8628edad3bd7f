//! Loads BPF programs, pins their maps, and keeps those maps equal to their desired rows.
//!
//! This crate knows no particular program, no resource and no network interface. The C headers that all
//! programs share are in `include/`.

mod btf;
mod cache_generation;
mod compat;
mod conversions;
mod headroom;
mod map;
mod object;
mod parts;
mod pin;
mod previous_maps;
mod resync;
mod ring;
mod sentinel;
mod sys;
mod table;
mod trace_programs;

use std::io;
use std::path::PathBuf;

pub use aya::include_bytes_aligned;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use btf::fuzzing;
pub use cache_generation::EDITIONS;
pub use compat::*;
pub use conversions::{from_ip, now, processors, to_ip, uptime};
pub use headroom::{ProgramSize, require_headroom};
pub use map::Map;
pub use object::{Object, Program, is_named};
pub use parts::{alike, parts};
pub use pin::{Pin, Sizes, Spec, unpin_all};
pub use previous_maps::{PreviousMaps, Recent};
pub use resync::Resync;
pub use ring::Ring;
pub use southd_tables::fingerprint;
pub use table::{Outcomes, Reconcile, Row, Table, Writes, flush, row};
pub use trace_programs::{TracePrograms, TraceSpec};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{} is not on a BPF file system; mount one with `mount -t bpf bpf /sys/fs/bpf`, or name another with --bpf-dir",
        .0.display()
    )]
    NotBpffs(PathBuf),
    #[error("cannot use {}: {source}", .path.display())]
    Directory { path: PathBuf, source: io::Error },
    #[error(
        "cannot {action}: {cause}; southd needs Linux 6.1 or later, and CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN"
    )]
    Load { action: String, cause: String },
    #[error("the {table} table is full at {capacity} entries")]
    Full { table: &'static str, capacity: u32 },
    #[error("cannot {action} the {table} table: {source}")]
    Access { action: &'static str, table: &'static str, source: io::Error },
}
