//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the present name.

#[deprecated(note = "use `IpsecMark`")]
pub use crate::IpsecMark as Seal;
use crate::{Error, Switch, TraceIngress, TraceRun};

#[deprecated(note = "use `TargetNetwork`")]
pub type Crossing = crate::TargetNetwork;
#[deprecated(note = "use `TcVerdict`")]
pub type Fate = crate::TcVerdict;
#[deprecated(note = "use `TraceResult`")]
pub type Passage = crate::TraceResult;
#[deprecated(note = "use `FlowLogRecord`")]
pub type Record = crate::FlowLogRecord;
#[deprecated(note = "use `FlowLogs`")]
pub type Records = crate::FlowLogs;
#[deprecated(note = "use `FlowState`")]
pub type Seen = crate::FlowState;
#[deprecated(note = "use `LoadedTrace`")]
pub type Stage = crate::LoadedTrace;
#[deprecated(note = "use `RouteAction`")]
pub type Turn = crate::RouteAction;
#[deprecated(note = "use `DirectionCounters`")]
pub type Way = crate::DirectionCounters;
#[deprecated(note = "use `TraceIngress`")]
pub type Entrance = TraceIngress;
#[deprecated(note = "use `TraceRun`")]
pub type Rehearsal = TraceRun;

impl<O: Clone + Ord> Switch<O> {
    #[deprecated(note = "use `trace_run`")]
    pub fn rehearsal(&self, ingress: TraceIngress) -> Result<TraceRun, Error> {
        self.trace_run(ingress)
    }
}
