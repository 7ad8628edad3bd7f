//! The filter of `southd flows`, and the flows that it lists.

use serde::{Deserialize, Serialize};
use southd_protocol::diagnosis::{End, Protocol, protocol_name};
use southd_protocol::{Id, ResourceRef};

use crate::config::nic_name::nic_name;

#[derive(Clone, Default, Serialize, Deserialize, clap::Args)]
pub struct Query {
    /// Only this NIC's, or on a MUX those with this back end
    #[arg(long, value_parser = nic_name)]
    pub nic: Option<Id>,
    /// Only those with this address or port at either end, before or after NAT
    #[arg(long, value_name = "ADDRESS[:PORT]")]
    pub address: Option<End>,
    /// Only those with this port at either end
    #[arg(long)]
    pub port: Option<std::num::NonZeroU16>,
    /// Only tcp, udp or icmp
    #[arg(long)]
    pub protocol: Option<Protocol>,
    /// Only those that have a NAT session
    #[arg(long)]
    pub nat: bool,
    /// The most to list, up to 100000
    #[arg(long, value_name = "COUNT", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub limit: u32,
    /// Remove all that match. The next packet of each is judged as a first one
    #[arg(long)]
    pub clear: bool,
}

/// One tracked connection, on a host or on a MUX.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Flow {
    /// The NIC that it belongs to. For a load-balanced connection, that is the back end.
    pub nic: Option<ResourceRef>,
    /// `Inbound`, `Outbound` or `Balanced`.
    pub direction: String,
    pub protocol: String,
    /// The local end. For a load-balanced connection it is the VIP, and `remote` is the client.
    pub local: End,
    pub remote: End,
    /// The address and port that NAT translates the local end to.
    pub public: Option<End>,
    pub state: String,
    pub seconds_left: u32,
}

/// What `flows --json` prints.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Flows {
    pub flows: Vec<Flow>,
    /// How many match, listed or not.
    pub total: u64,
    pub is_cleared: bool,
}

impl Query {
    pub fn is_for_all(&self) -> bool {
        self.nic.is_none()
            && self.address.is_none()
            && self.port.is_none()
            && self.protocol.is_none()
            && !self.nat
    }

    pub fn matches(&self, flow: &Flow) -> bool {
        let has = |is_wanted: &dyn Fn(End) -> bool| {
            [flow.local, flow.remote].into_iter().chain(flow.public).any(is_wanted)
        };
        let is_like =
            |own: End, end: End| own.address == end.address && own.port.is_none_or(|_| own.port == end.port);
        self.address.is_none_or(|own| has(&|end| is_like(own, end)))
            && self.port.is_none_or(|port| has(&|end| end.port == Some(port)))
            && self.protocol.is_none_or(|own| protocol_name(own.number(false)) == flow.protocol)
            && (!self.nat || flow.public.is_some())
    }
}
