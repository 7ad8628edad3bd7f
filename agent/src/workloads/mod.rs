//! Creates ports for containers and VMs, when a container runtime or libvirt calls southd.

pub mod cni;
mod container;
pub mod libvirt;
pub mod netavark;
pub mod port;
