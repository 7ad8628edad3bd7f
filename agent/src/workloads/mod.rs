//! Ports for containers and VMs, made at the call of whatever starts those.

pub mod cni;
pub mod libvirt;
pub mod port;
