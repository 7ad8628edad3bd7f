//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the present name.

use southd_bpf::Error;

use crate::{Mux, TraceRun};

#[deprecated(note = "use `TraceResult`")]
pub type Passage = crate::TraceResult;
#[deprecated(note = "use `TraceRun`")]
pub type Rehearsal = TraceRun;

impl<O: Clone + Ord> Mux<O> {
    #[deprecated(note = "use `trace_run`")]
    pub fn rehearsal(&self) -> Result<TraceRun, Error> {
        self.trace_run()
    }
}
