//! Plans the shared addresses of one network: who holds each, and what each local NIC may use besides its own addresses.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use southd_protocol::goal::Goal;
use southd_protocol::resources::address_pair::AddressPair;
use southd_protocol::resources::{Nic, VirtualNetwork};
use southd_protocol::{Mac, ResourceRef, limits};
use southd_tables::switch::{Allowed, SharedAddress, Sharing, VirtualMac};

use crate::address_pairs::{is_in_second_subnet, nearest_subnet};
use crate::network_inputs::NetworkInputs;
use crate::tags;

/// The addresses and MACs whose owners decide a network's sharing. Its plan is stale once a NIC gains or loses one.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Watched {
    addresses: BTreeSet<IpAddr>,
    macs: BTreeSet<Mac>,
}

impl Watched {
    pub fn is_affected_by(&self, nic: &Nic) -> bool {
        let mut addresses = nic.ip_configurations.iter().filter_map(|ip| ip.address);
        nic.has_address_pairs()
            || nic.mac.is_some_and(|mac| self.macs.contains(&mac))
            || addresses.any(|address| self.addresses.contains(&address))
    }

    pub fn add(&mut self, pairs: &[AddressPair]) {
        self.addresses.extend(pairs.iter().filter(|pair| pair.is_single()).map(|pair| pair.prefix.addr()));
        self.macs.extend(pairs.iter().filter_map(|pair| pair.mac));
    }
}

pub(crate) fn plan(
    reference: &ResourceRef,
    network: &VirtualNetwork,
    inputs: &NetworkInputs<'_>,
    watched: &mut Watched,
) -> Sharing<ResourceRef> {
    let (goal, mut sharing, mut learnable) = (inputs.goal, Sharing::default(), 0usize);
    let entry = |holder: &ResourceRef, nic: &Nic, prefix, mac: Mac| {
        let (subnet, _) = nearest_subnet(network, nic, prefix)?;
        Some(SharedAddress {
            holder: holder.clone(),
            subnet,
            mac: mac.0,
            tags: tags::set_key(reference, nic),
        })
    };
    let virtual_mac = |holder: &ResourceRef, nic: &Nic| {
        let host = if inputs.local(holder).is_some() {
            None
        } else {
            Some(*inputs.hosts.get(nic.server.as_ref()?)?)
        };
        Some(VirtualMac { holder: holder.clone(), holder_mac: nic.mac?.0, host })
    };
    // Until an address is announced, its owner has it, or else the first NIC that lists it.
    for (name, nic) in goal.sharing_nics(reference) {
        watched.add(&nic.options().address_pairs);
        for pair in &nic.options().address_pairs {
            let Some((subnet, _)) = nearest_subnet(network, nic, pair.prefix) else { continue };
            let (whole, listed_mac) = (network.subnets[subnet].prefix, goal.virtual_mac(nic, pair));
            if let Some((mac, holder)) = listed_mac.zip(virtual_mac(name, nic)) {
                sharing.macs.entry((subnet, mac.0)).or_insert(holder);
            }
            let default = if pair.is_single() {
                goal.pair_for(nic, pair.prefix.addr()).and_then(|best| {
                    match goal.placed_owner(reference, pair.prefix.addr()) {
                        Some(owner) => entry(owner.reference, owner.nic, pair.prefix, owner.mac),
                        None => entry(name, nic, pair.prefix, goal.virtual_mac(nic, best).or(nic.mac)?),
                    }
                })
            } else if whole.contains(&pair.prefix) || pair.prefix.contains(&whole) {
                learnable = learnable
                    .saturating_add(1 << (pair.prefix.max_prefix_len() - pair.prefix.prefix_len()).min(30));
                // A prefix that has the whole subnet would take in every unused address.
                let mac = listed_mac.or(nic.mac).filter(|_| !pair.prefix.contains(&whole));
                mac.and_then(|mac| entry(name, nic, pair.prefix, mac))
            } else {
                None
            };
            if let Some(default) = default {
                sharing.addresses.entry(pair.prefix).or_insert(default);
            }
        }
    }
    sharing.most_addresses = sharing.addresses.len() + learnable.min(limits::LEARNED_ADDRESSES);
    for (address, holder) in inputs.health.holders.of(reference) {
        watched.addresses.insert(address);
        let nic = goal.get::<Nic>(&holder.nic).filter(|_| goal.may_hold(reference, address, holder));
        let Some((nic, held)) =
            nic.and_then(|nic| Some((nic, entry(&holder.nic, nic, address.into(), holder.mac)?)))
        else {
            continue;
        };
        if let Some((known, moved)) =
            sharing.macs.get_mut(&(held.subnet, held.mac)).zip(virtual_mac(&holder.nic, nic))
        {
            *known = moved;
        }
        if sharing.addresses.len() < sharing.most_addresses || sharing.addresses.contains_key(&address.into())
        {
            sharing.addresses.insert(address.into(), held);
        }
    }
    sharing
}

/// What a local NIC may use besides its own addresses. `translated` has its addresses that use NAT. On a VLAN there is
/// no `network`, and nothing is shared, as the VLAN itself follows the guests' announcements.
pub(crate) fn allowed(
    goal: &Goal,
    nic: &Nic,
    network: Option<(&VirtualNetwork, &Sharing<ResourceRef>)>,
    translated: &[IpAddr],
) -> Allowed {
    let mut allowed = Allowed::default();
    let own = || nic.ip_configurations.iter().filter_map(|ip| ip.address);
    let like = |prefix: IpNet| match network {
        Some((network, _)) => nearest_subnet(network, nic, prefix).map(|(_, own)| own),
        None => nic.primary(prefix.addr().is_ipv4())?.address,
    };
    let is_shared =
        |address: &IpAddr| network.is_some_and(|(_, it)| it.addresses.contains_key(&(*address).into()));
    allowed.addresses.extend(own().filter(is_shared).map(|address| (address, address)));
    let singles =
        nic.options().address_pairs.iter().filter(|pair| pair.is_single()).map(|pair| pair.prefix.addr());
    let holdable = singles.chain(translated.iter().copied()).filter(|it| goal.pair_for(nic, *it).is_some());
    allowed.addresses.extend(holdable.filter_map(|address| Some((address, like(address.into())?))));
    for pair in &nic.options().address_pairs {
        let address = pair.prefix.addr();
        if !pair.is_single() || !(allowed.addresses.contains_key(&address) || own().any(|own| own == address))
        {
            let fits =
                |_: &IpAddr| network.is_none_or(|(network, _)| !is_in_second_subnet(network, nic, pair));
            allowed.prefixes.extend(like(pair.prefix).filter(fits).map(|own| (pair.prefix, own)));
        }
        allowed.macs.extend(goal.virtual_mac(nic, pair).map(|mac| mac.0));
    }
    allowed.macs.sort_unstable();
    allowed.macs.dedup();
    allowed
}
