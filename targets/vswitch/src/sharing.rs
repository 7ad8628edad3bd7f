//! Turns a network's shared addresses and virtual MACs into BPF map entries.

use southd_bpf::{fingerprint, row, to_ip};

use crate::layout::*;
use crate::maps::Rows;
use crate::network_rows::{to_endpoint, to_fdb_entry};
use crate::routes::to_prefix_key;
use crate::{IpsecMark, Network};

/// The number that a network's shared addresses are kept under, in `endpoints`, `routes` and `tag_members`.
pub(crate) fn shared_space(network: u64) -> u64 {
    !network
}

impl<O: Clone> Rows<O> {
    pub(crate) fn add_sharing(&mut self, id: u64, network: &Network<O>) {
        let space = shared_space(id);
        for (prefix, shared) in &network.sharing.addresses {
            let (ip, owner) = (to_ip(prefix.addr()), &shared.holder);
            let key = if prefix.prefix_len() == prefix.max_prefix_len() {
                self.tag_members.push(row(to_prefix_key(space, prefix), shared.tags, owner));
                endpoint_key { network: space, ip }
            } else {
                let own_space = fingerprint(&(id, prefix)).get();
                let value = route { network: own_space, hop: ip, ..route::default() };
                self.routes.push(row(to_prefix_key(space, prefix), value, owner));
                self.tag_members.push(row(to_prefix_key(own_space, prefix), shared.tags, owner));
                endpoint_key { network: own_space, ip }
            };
            let value = to_endpoint(prefix.addr(), network.subnets[shared.subnet].vni, shared.mac, SHARED);
            self.endpoints.push(row(key, value, owner));
        }
        for ((index, mac), virtual_mac) in &network.sharing.macs {
            let subnet = &network.subnets[*index];
            let entry = match virtual_mac.host {
                Some(host) => Some(fdb_entry {
                    ip: to_ip(host),
                    seal: IpsecMark::number(subnet.seal),
                    ..fdb_entry::default()
                }),
                None => {
                    network.members.iter().find(|it| it.mac == virtual_mac.holder_mac).and_then(|member| {
                        Some(to_fdb_entry(
                            network,
                            member,
                            member.addresses.iter().find(|it| it.subnet == *index)?,
                        ))
                    })
                }
            };
            let key = fdb_key { vni: subnet.vni, mac: bytemuck::cast(*mac), unused: 0 };
            self.stations.extend(entry.map(|entry| row(key, entry, &virtual_mac.holder)));
        }
    }
}
