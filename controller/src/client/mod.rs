//! The commands that are clients of the REST API.

mod apply;
mod rest;
mod trace;

pub use self::apply::Apply;
pub use self::rest::Client;
pub use self::trace::Trace;
