//! What a trace is asked to follow, and the job that runs it.

use southd_protocol::diagnosis::{Hop, Onward, Packet};

use crate::Error;

pub enum Subject {
    Trace(Packet),
    /// It is traced, and then really sent.
    Send(Packet),
    Receive(Onward),
}

/// It waits for the verifier, so it belongs on a thread of its own.
pub type Tracer = Box<dyn FnOnce() -> Result<Hop, Error> + Send>;
