//! Plans SNAT from a host's own address, for the networks that have `enableSnatOnHost`.
//!
//! Each NIC's port has a block of the host's ports. The agent chooses the block, and records it as a tag of the port.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::{Nic, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_tables::switch::{HOST_SNAT_BLOCK, HOST_SNAT_PORTS, PublicEndpoint};

use crate::Facts;
use crate::nic::{LocalAddress, Nics};

/// The host's SNAT for all its NICs.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct HostSnat {
    pub rules: Vec<Rule>,
    /// The indexes of the ports that need a block.
    pub ports: BTreeSet<u32>,
}

/// The SNAT of one address of a NIC.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rule {
    pub nic: ResourceRef,
    pub network: ResourceRef,
    pub private: LocalAddress,
    pub public: IpAddr,
    pub first_port: u16,
    pub replies_to: PublicEndpoint,
}

/// The first ports of the blocks that no port has.
pub fn free_snat_blocks(facts: &Facts) -> impl Iterator<Item = u16> + use<> {
    let taken: BTreeSet<_> = facts.port_tags.values().filter_map(|tags| tags.snat_block).collect();
    HOST_SNAT_PORTS.step_by(HOST_SNAT_BLOCK.into()).filter(move |block| !taken.contains(block))
}

/// The host's address for SNAT in one family, which is the source of its default route. With routed uplinks it is the
/// `provider` address, as a link's own address is lost with that link.
fn source_like(facts: &Facts, provider: &[IpAddr], like: IpAddr) -> Option<IpAddr> {
    let (wiring, route) = (&facts.wiring, facts.wiring.default_routes[usize::from(like.is_ipv6())]);
    let is_of_link = |address| wiring.routed.iter().any(|link| link.has_address(address));
    let source = route.and_then(|route| route.source);
    let provider =
        provider.iter().copied().find(|it| it.is_ipv4() == like.is_ipv4() && wiring.is_multihomed());
    provider.filter(|_| source.is_none_or(is_of_link)).or(source)
}

impl HostSnat {
    /// Also gives a finding to each NIC that cannot have SNAT.
    pub(crate) fn plan(
        goal: &Goal,
        facts: &Facts,
        provider: &[IpAddr],
        networks: &BTreeSet<ResourceRef>,
        nics: &mut Nics,
    ) -> Self {
        let mut snat = Self::default();
        let with_snat =
            |network: &ResourceRef| goal.get::<VirtualNetwork>(network).filter(|it| it.has_host_snat);
        if networks.iter().all(|network| with_snat(network).is_none()) {
            return snat;
        }
        let has_room = free_snat_blocks(facts).next().is_some();
        for (reference, local) in nics {
            let network = local.network.as_ref().and_then(|it| Some((it, with_snat(it)?)));
            let (Some((name, network)), Some(nic), Some(port)) =
                (network, goal.get::<Nic>(reference), local.port)
            else {
                continue;
            };
            snat.ports.insert(port.ifindex);
            let block = facts.port_tags.get(&port.ifindex).and_then(|tags| tags.snat_block);
            let block = block.filter(|first| HOST_SNAT_PORTS.contains(first) && first % HOST_SNAT_BLOCK == 0);
            let before = snat.rules.len();
            snat.rules.extend(nic.ip_configurations.iter().filter_map(|ip| {
                let (private, vni) = (ip.address?, network.subnet(&ip.subnet.id)?.vni?.get());
                Some(Rule {
                    nic: reference.clone(),
                    network: name.clone(),
                    private: (local.id, private),
                    public: source_like(facts, provider, private)?,
                    first_port: block?,
                    replies_to: PublicEndpoint { vni: Some(vni), mac: nic.mac?.0 },
                })
            }));
            let warning =
                |why: &str| Finding::warning(StateCode::HostUnreachable, format!("it has no SNAT: {why}"));
            let finding = match block {
                Some(_) if snat.rules.len() > before => continue,
                Some(_) => warning("its host has no default route in the family of its addresses"),
                None if has_room => Finding::in_progress("it waits for a block of its host's ports"),
                None => warning("other NICs have all of its host's ports; give it an outboundNatRule"),
            };
            Arc::make_mut(local).findings.push(finding);
        }
        snat
    }
}
