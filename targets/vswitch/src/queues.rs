//! Reads the ring buffers from the programs: guests' DHCP requests, and flow logs.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use southd_bpf::{Ring, from_ip};

use crate::layout;

/// The queue of guests' DHCP requests and router solicitations. Its file descriptor is readable while it has
/// items.
pub struct Requests(pub(crate) Ring<layout::request>);

/// An item of that queue. A NIC is named by its `Local::id`.
#[derive(Debug, PartialEq)]
pub enum Request {
    /// A guest's DHCP request or router solicitation.
    FromGuest {
        nic: u64,
        frame: Vec<u8>,
    },
    /// A DHCP server's reply to a request that was relayed.
    FromServer {
        nic: u64,
        frame: Vec<u8>,
    },
    /// A migrated VM has begun to run at the blocked port with this index.
    Arrival(u32),
    Claim(Claim),
}

/// A guest's use of a shared address, in ARP or neighbour discovery.
#[derive(Debug, PartialEq)]
pub struct Claim {
    pub nic: u64,
    pub address: IpAddr,
    pub mac: [u8; 6],
    /// Whether it has announced the address. Otherwise it has only asked from it, or probed it.
    pub is_announced: bool,
    /// When, by the monotonic clock.
    pub since_boot: Duration,
}

impl Requests {
    pub fn take(&mut self) -> Option<Request> {
        let (layout::request { nic, length, kind }, mut frame) = self.0.pop_with_tail()?;
        frame.truncate(length as usize);
        Some(match kind {
            layout::ARRIVAL => Request::Arrival(nic as u32),
            layout::CLAIM => {
                let claim: layout::claim = bytemuck::try_pod_read_unaligned(&frame).unwrap_or_default();
                Request::Claim(Claim {
                    nic,
                    address: from_ip(claim.address),
                    mac: bytemuck::cast(claim.mac),
                    is_announced: claim.is_announced != 0,
                    since_boot: Duration::from_nanos(claim.time),
                })
            }
            layout::FROM_SERVER => Request::FromServer { nic, frame },
            _ => Request::FromGuest { nic, frame },
        })
    }

    /// Takes the next of the guests' own requests: the NIC, and the frame that it sent. It discards other items.
    pub fn pop(&mut self) -> Option<(u64, Vec<u8>)> {
        std::iter::from_fn(|| self.take())
            .find_map(|it| if let Request::FromGuest { nic, frame } = it { Some((nic, frame)) } else { None })
    }
}

impl AsRawFd for Requests {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// The queue of flow log records.
pub struct FlowLogs(pub(crate) Ring<layout::flow_log_record>);

/// A flow log record: the verdict of a rule with logging on, for a connection's first packet.
pub struct FlowLogRecord {
    pub since_boot: Duration,
    pub nic: u64,
    /// The rule's hit counter, which identifies it.
    pub counter: u64,
    pub allows: bool,
    pub is_inbound: bool,
    pub protocol: u8,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The source and the destination port.
    pub ports: Option<(u16, u16)>,
    /// The ICMP type and code.
    pub icmp: Option<(u8, u8)>,
}

impl FlowLogs {
    pub fn pop(&mut self) -> Option<FlowLogRecord> {
        let layout::flow_log_record { time, question, rule } = self.0.pop()?;
        let ports = (u16::from_be(question.source_port), u16::from_be(question.destination_port));
        let kind = u32::from(question.has_ports);
        Some(FlowLogRecord {
            since_boot: Duration::from_nanos(time),
            nic: question.nic,
            counter: rule.counter,
            allows: rule.denies == 0,
            is_inbound: u32::from(question.direction) == layout::IN,
            protocol: question.protocol,
            source: from_ip(question.source),
            destination: from_ip(question.destination),
            ports: matches!(kind, layout::PLAIN_PORTS | layout::SCTP_PORTS).then_some(ports),
            icmp: (kind == layout::ICMP_PORTS).then_some((ports.0 as u8, ports.1 as u8)),
        })
    }
}
