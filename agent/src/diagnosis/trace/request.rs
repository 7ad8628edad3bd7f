//! A request for a trace: the packet to follow, and the job that traces it.

use southd_protocol::diagnosis::{Hop, Onward, Packet};

use crate::Error;

/// The packet to trace.
pub enum Subject {
    /// A made-up packet, which is only traced.
    Trace(Packet),
    /// A made-up packet, which is traced and then really sent.
    Send(Packet),
    /// A packet that a trace on another node forwarded here.
    Receive(Onward),
}

/// A trace that is ready to run. It loads programs and waits for the BPF verifier, so it runs on its own thread.
pub type Tracer = Box<dyn FnOnce() -> Result<Hop, Error> + Send>;
