//! Says which of a NIC's subnets each of its `allowedAddressPairs` belongs to, and which pairs have no effect.

use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::goal::Goal;
use southd_protocol::resources::address_pair::AddressPair;
use southd_protocol::resources::{Nic, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};

/// The NIC's address in the subnet that has `prefix`, or else its primary one in that family, after its subnet's index.
pub(crate) fn nearest_subnet(network: &VirtualNetwork, nic: &Nic, prefix: IpNet) -> Option<(usize, IpAddr)> {
    let own = nic.primary(prefix.addr().is_ipv4()).into_iter().chain(&nic.ip_configurations);
    let own = own.filter_map(|ip| {
        Some((network.subnets.binary_search_by(|it| it.id.cmp(&ip.subnet.id)).ok()?, ip.address?))
    });
    let in_family = own.filter(|(_, address)| address.is_ipv4() == prefix.addr().is_ipv4());
    in_family.min_by_key(|(index, _)| !network.subnets[*index].prefix.contains(&prefix))
}

/// Whether a listed prefix belongs to another of the NIC's subnets than its first listed prefix of that family. The switch
/// has one policy for all of them, so it would escape that subnet's ACL.
pub(crate) fn is_in_second_subnet(network: &VirtualNetwork, nic: &Nic, pair: &AddressPair) -> bool {
    let subnet = |pair: &AddressPair| Some(nearest_subnet(network, nic, pair.prefix)?.0);
    let is_held = |it: &AddressPair| {
        it.is_single() && subnet(it).is_some_and(|index| network.subnets[index].prefix.contains(&it.prefix))
    };
    let is_alike =
        |it: &&AddressPair| !is_held(it) && it.prefix.addr().is_ipv4() == pair.prefix.addr().is_ipv4();
    is_alike(&pair) && nic.options().address_pairs.iter().find(is_alike).and_then(subnet) != subnet(pair)
}

/// A warning for each of a NIC's pairs that has no effect.
pub(crate) fn findings(goal: &Goal, nic: &Nic) -> impl Iterator<Item = Finding> {
    let is_managed = nic.ip_configurations.iter().all(|ip| ip.address.is_some());
    let network = nic.network().and_then(|network| goal.get::<VirtualNetwork>(network));
    let faults = nic.options().address_pairs.iter().filter_map(move |pair| match pair.mac {
        _ if is_managed && nic.primary(pair.prefix.addr().is_ipv4()).is_none() => {
            Some(format!("{}, and it has no address of its own in that family", pair.prefix))
        }
        _ if network.is_some_and(|network| is_in_second_subnet(network, nic, pair)) => Some(format!(
            "{}, which it may not use as its earlier prefixes belong to another subnet; use a second NIC",
            pair.prefix
        )),
        Some(mac) if nic.mac != Some(mac) && goal.virtual_mac(nic, pair).is_none() => {
            Some(format!("{mac}, which it may not use as that is another NIC's MAC"))
        }
        _ => None,
    });
    faults.map(|fault| {
        Finding::warning(
            StateCode::PolicyConfigurationFailure,
            format!("its allowedAddressPairs list {fault}"),
        )
    })
}
