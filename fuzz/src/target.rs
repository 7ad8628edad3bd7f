//! Runs a fuzz target: loads its seeds and past findings, mutates inputs, and ends the run at its limit of CPU time.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{SigHandler, Signal, raise, signal};

use crate::json::JsonLines;

/// The CPU seconds past its limit after which a run counts as hung.
const HUNG_SECONDS: u32 = 20;

pub struct Target {
    pub name: &'static str,
    /// Runs one input, and panics if that breaks a rule. It returns whether the input got past the parser.
    pub body: fn(&[u8]) -> bool,
    /// Returns valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

fn directory(kind: &str, target: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(kind).join(target)
}

/// The files of `fuzz/KIND/TARGET/`, if there is such a directory.
pub(crate) fn files(kind: &str, target: &str) -> impl Iterator<Item = (PathBuf, Vec<u8>)> {
    let paths =
        fs::read_dir(directory(kind, target)).into_iter().flatten().map(|it| it.expect("a file").path());
    paths.map(|path| (path.clone(), fs::read(path).expect("a file")))
}

/// Handles SIGXCPU by ending the run. Past the soft limit on CPU time, the kernel sends SIGXCPU each second. On SIGUSR1
/// libFuzzer finishes its input, prints its figures and exits. On SIGABRT it saves the input as a finding.
extern "C" fn end_run(_: nix::libc::c_int) {
    static SECONDS: AtomicU32 = AtomicU32::new(0);
    let is_hung = SECONDS.fetch_add(1, Ordering::Relaxed) >= HUNG_SECONDS;
    let _ = raise(if is_hung { Signal::SIGABRT } else { Signal::SIGUSR1 });
}

impl Target {
    /// Prepares a run: puts the seeds and the findings in the corpus, and lets a limit on CPU time end the run.
    pub fn prepare(&self) {
        let corpus = directory("corpus", self.name);
        fs::create_dir_all(&corpus).expect("the corpus can be made");
        let findings = files("findings", self.name).map(|(_, input)| input);
        for (number, input) in (self.seeds)().into_iter().chain(findings).enumerate() {
            fs::write(corpus.join(format!("seed-{number}")), input).expect("the corpus can be written");
        }
        // SAFETY: the handler uses only an atomic and `raise`, which are async-signal-safe.
        unsafe { signal(Signal::SIGXCPU, SigHandler::Handler(end_run)) }.expect("SIGXCPU can be handled");
    }

    /// Mutates a line of JSON in half of all calls. If it returns `None`, libFuzzer mutates bytes instead.
    pub fn mutate(&self, data: &mut [u8], size: usize, most: usize, seed: u32) -> Option<usize> {
        // A process runs one target.
        static JSON: OnceLock<Option<JsonLines>> = OnceLock::new();
        let json = JSON.get_or_init(|| JsonLines::new(&(self.seeds)())).as_ref()?;
        let mutant = json.mutate(data.get(..size)?, seed).filter(|mutant| mutant.len() <= most)?;
        data.get_mut(..mutant.len())?.copy_from_slice(&mutant);
        Some(mutant.len())
    }

    /// Runs the seeds and the findings as a test. Each seed must get past the parser, or a run would test next to
    /// nothing.
    pub fn replay(&self) {
        let seeds = (self.seeds)();
        assert!(!seeds.is_empty());
        for seed in seeds {
            assert!((self.body)(&seed), "this seed is refused: {}", seed.escape_ascii());
        }
        for (path, input) in files("findings", self.name) {
            println!("{}", path.display());
            (self.body)(&input);
        }
    }
}
