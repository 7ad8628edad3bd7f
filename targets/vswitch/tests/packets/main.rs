//! Runs frames through the switch's real programs, in the kernel's test runs. The tests need root, and each has a
//! network namespace of its own.

mod cache;
mod capacity;
mod case;
mod connections;
mod nat_cases;
mod odd_frames;
mod port_cases;
mod rig;
mod routing_cases;
mod site;
mod tunnel_cases;
