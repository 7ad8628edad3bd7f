//! Frames run through the MUX's real programs. It needs root, and sends nothing.

mod flows;
mod frames;
mod mutation;
mod rig;
mod shares;
mod steering;
mod wire;
