//! Tests that run frames through the MUX's real programs. They need root, and send nothing.

mod flows;
mod frames;
mod mutation;
mod rig;
mod shares;
mod steering;
mod wire;
