//! Port mirrors: which packets are copied, and to which collector.

use std::net::IpAddr;

use super::FilterId;

/// One port mirror.
#[derive(Debug, PartialEq)]
pub struct Mirror<O> {
    pub owner: O,
    /// The filter that selects the packets to copy. With none, all are copied.
    pub filter: Option<FilterId>,
    pub mac: [u8; 6],
    pub collector: Collector,
}

/// The NIC that gets the copies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Collector {
    Local {
        nic: u64,
        ifindex: u32,
    },
    /// A NIC on another host. The VNI is 0 if it is on a VLAN.
    Remote {
        host: IpAddr,
        vni: u32,
    },
}
