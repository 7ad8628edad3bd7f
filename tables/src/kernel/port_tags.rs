//! What southd records on a port, as alternative names of its link. Such a record outlasts the agent, and ends with the
//! port. The kernel also keeps two links from having the same name.

use std::num::NonZeroU32;

/// The prefix of every such name.
pub const TAG_PREFIX: &str = "southd-";

/// What a port's tags say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortTags {
    /// The first port of its block for SNAT from the host's address.
    pub snat_block: Option<u16>,
    /// The limits of libvirt's `<bandwidth>`, in Mbit/s.
    pub inbound_mbps: Option<NonZeroU32>,
    pub outbound_mbps: Option<NonZeroU32>,
}

impl PortTags {
    pub fn snat_tag(first_port: u16) -> String {
        format!("{TAG_PREFIX}snat-{first_port}")
    }

    /// The tag for the limits of the port with this index. 0 is no limit.
    pub fn limit_tag(ifindex: u32, inbound_mbps: u32, outbound_mbps: u32) -> String {
        format!("{TAG_PREFIX}limit-{inbound_mbps}-{outbound_mbps}-{ifindex}")
    }

    pub fn parse(names: &[String]) -> Self {
        let mut tags = Self::default();
        for name in names.iter().filter_map(|name| name.strip_prefix(TAG_PREFIX)) {
            match name.split('-').collect::<Vec<_>>()[..] {
                ["snat", first_port] => tags.snat_block = first_port.parse().ok(),
                ["limit", inbound, outbound, _] => {
                    (tags.inbound_mbps, tags.outbound_mbps) = (inbound.parse().ok(), outbound.parse().ok())
                }
                _ => {}
            }
        }
        tags
    }
}
