//! Port mirrors: which packets are copied, and to which collector.

use std::net::IpAddr;

use super::FilterId;

#[derive(Debug, PartialEq)]
pub struct Mirror<O> {
    pub owner: O,
    /// It allows what is copied. With none, everything is.
    pub filter: Option<FilterId>,
    pub mac: [u8; 6],
    pub collector: Collector,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Collector {
    Local {
        nic: u64,
        ifindex: u32,
    },
    /// The VNI is 0 for one on a VLAN.
    Remote {
        host: IpAddr,
        vni: u32,
    },
}
