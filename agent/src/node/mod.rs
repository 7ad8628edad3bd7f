//! The data that roles, status and diagnosis all read: a step's inputs, counters, table shares and facts of the machine.

pub mod announcer;
pub mod counters;
pub mod due;
pub mod held_addresses;
pub mod machine;
pub mod shares;
pub mod step;
