//! `HeldAddresses`, the addresses that a node wants announced on its segment, by ARP and neighbour discovery.

use std::collections::BTreeSet;
use std::net::IpAddr;

use southd_kernel::LocalRoute;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeldAddresses {
    /// The addresses that southd's programs serve. Each also gets a route to those programs.
    pub served: BTreeSet<LocalRoute>,
    /// The addresses that the kernel itself has, such as those of a gateway's tunnels.
    pub local: BTreeSet<IpAddr>,
    /// Whether the node has yet to learn what it holds, so that nothing may be withdrawn.
    pub is_partial: bool,
    /// A number that changes when all addresses should be announced again.
    pub round: u64,
}

impl HeldAddresses {
    pub fn unknown() -> Self {
        Self { is_partial: true, ..Self::default() }
    }

    /// Holds addresses that are served to a host with the provider addresses `sources`, in packets of up to `mtu`.
    pub fn serving(addresses: impl Iterator<Item = IpAddr>, sources: &[IpAddr], mtu: u32) -> Self {
        let route = |address: IpAddr| LocalRoute {
            address,
            source: sources.iter().copied().find(|it| it.is_ipv4() == address.is_ipv4()),
            mtu,
        };
        Self { served: addresses.map(route).collect(), ..Self::default() }
    }

    pub fn and(mut self, other: Self) -> Self {
        self.served.extend(other.served);
        self.local.extend(other.local);
        Self { is_partial: self.is_partial || other.is_partial, round: self.round + other.round, ..self }
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.served.iter().map(|route| route.address).chain(self.local.iter().copied())
    }
}
