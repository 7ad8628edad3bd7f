//! Tests that drive the state machines from scripts, with no sockets and a simulated clock.

#[cfg(test)]
mod announcing;
#[cfg(test)]
mod bfd;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
#[cfg(test)]
mod learning;
mod messages;
#[cfg(test)]
mod mutation;
#[cfg(test)]
mod policy;
#[cfg(test)]
mod reporting;
#[cfg(test)]
mod restart;
#[cfg_attr(not(test), expect(dead_code, reason = "the fuzz targets use only a part"))]
mod script;
#[cfg(test)]
mod sessions;
