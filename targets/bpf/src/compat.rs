//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the present name.

use std::hash::Hash;

use bytemuck::Pod;

use crate::{Error, Object, PreviousMaps, Row, Spec, Table, TraceSpec};

#[deprecated(note = "use `Resync`")]
pub type Audit = crate::Resync;
#[deprecated(note = "use `TracePrograms`")]
pub type Twin = crate::TracePrograms;
#[deprecated(note = "use `TraceSpec`")]
pub type Blueprint = TraceSpec;
#[deprecated(note = "use `PreviousMaps`")]
pub type Predecessors<K, V> = PreviousMaps<K, V>;

impl Object {
    #[deprecated(note = "use `previous_maps`")]
    pub fn predecessors<K: Pod, V: Pod>(&mut self, spec: &Spec<K, V>) -> PreviousMaps<K, V> {
        self.previous_maps(spec)
    }

    #[deprecated(note = "use `trace_spec`")]
    pub fn blueprint(&self, bytes: &'static [u8], shares: impl Fn(&str) -> bool) -> Result<TraceSpec, Error> {
        self.trace_spec(bytes, shares)
    }
}

impl<K: Pod + Eq + Hash, V: Pod + Eq, O: Ord> Table<K, V, O> {
    #[deprecated(note = "use `resync`")]
    pub fn audit(&mut self, all: Vec<Row<K, V, O>>) -> Result<usize, Error> {
        self.resync(all)
    }
}
