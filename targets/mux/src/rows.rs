//! Turns the MUX's desired state into the entries (rows) of its BPF maps.

use std::collections::BTreeMap;

use southd_bpf::{alike, row, to_ip};
use southd_tables::mux::{ShardedTables, Uplink, Uplinks, WITH_PORTS};

use crate::layout::*;
use crate::{Machine, Vips};

southd_bpf::maps! {
    block_sizes: BLOCK_SIZES<ip, u32>, Agent;
    blocks: BLOCKS<block_key, u64>, Agent;
    config: CONFIG<u32, config>, Agent;
    next_hops: NEXT_HOPS<ip, next_hops>, Programs;
    vips: VIPS<ip, vip>, Programs;
}

/// The name and the size of each table that the agent fills.
pub fn capacities() -> impl Iterator<Item = (&'static str, u32)> {
    CAPACITIES.iter().chain(southd_balancer::capacities()).copied()
}

/// What `config` has that does not come from the tables.
#[derive(Default)]
pub(crate) struct Settings {
    pub copies_dscp: bool,
    pub is_hosted: bool,
    pub uplinks: Uplinks,
}

fn to_uplink(link: &Uplink) -> uplink {
    let ifindex = if link.is_running { link.ifindex } else { 0 };
    uplink { ifindex, mac: bytemuck::cast(link.mac), is_native: link.is_native.into() }
}

impl<O: Clone + PartialEq> Rows<O> {
    /// The rows of the parts of `tables` that are not also in `except`.
    pub(crate) fn of(
        tables: &ShardedTables<O>,
        except: Option<&ShardedTables<O>>,
        settings: &Settings,
    ) -> Self {
        let mut rows = Self::default();
        if !except.is_some_and(|it| alike(&it.machine, &tables.machine) && it.is_native == tables.is_native) {
            rows.add_machine(&tables.machine, tables.is_native, settings);
        }
        tables.vips.difference(except.map(|except| &except.vips)).for_each(|(_, part)| rows.add_vips(part));
        rows
    }

    fn add_machine(&mut self, machine: &Machine<O>, is_native: bool, settings: &Settings) {
        let (Uplinks { links, vlans, .. }, ifindex) =
            (&settings.uplinks, machine.uplink_ifindex.unwrap_or(0));
        let only = [Uplink { ifindex, mac: machine.mac, is_native, is_running: true }];
        let links = if links.is_empty() { &only[..] } else { links };
        let mut vlan_bits = config::default().vlans;
        vlans.iter().for_each(|id| vlan_bits[usize::from(id / 8) % vlan_bits.len()] |= 1 << (id % 8));
        let config = config {
            tunnel_ifindex: machine.tunnel_ifindex.unwrap_or(0),
            uplink_ifindex: ifindex,
            uses_nvgre: machine.uses_nvgre.into(),
            copies_dscp: settings.copies_dscp.into(),
            shards: crate::shards::count(),
            mtu: machine.mtu,
            uplinks: std::array::from_fn(|index| links.get(index).map(to_uplink).unwrap_or_default()),
            uplink_count: links.len().min(MAX_UPLINKS as usize) as u16,
            has_vlans: (!vlans.is_empty()).into(),
            vlans: vlan_bits,
            is_hosted: settings.is_hosted.into(),
            source4: machine.source4.map(to_ip).unwrap_or_default(),
            source6: machine.source6.map(to_ip).unwrap_or_default(),
            router: bytemuck::cast(machine.router_mac),
        };
        self.config.push(row(0, config, &machine.owner));
        self.next_hops
            .extend(machine.hosts.iter().map(|host| row(to_ip(*host), next_hops::default(), &machine.owner)));
    }

    fn add_vips(&mut self, Vips { owner, addresses, blocks }: &Vips<O>) {
        self.vips.extend(addresses.iter().map(|address| row(to_ip(*address), vip::default(), owner)));
        let sizes: BTreeMap<_, _> =
            blocks.iter().map(|block| (block.vip, block.ports.len() as u32)).collect();
        self.block_sizes.extend(sizes.into_iter().map(|(vip, size)| row(to_ip(vip), size, owner)));
        // Two rules may give a back end the same block.
        let mut owners = BTreeMap::new();
        for block in blocks {
            let protocols =
                WITH_PORTS.into_iter().filter(|number| block.protocol.is_none_or(|only| only == *number));
            owners.extend(
                protocols.map(|protocol| ((block.vip, *block.ports.start(), protocol), block.backend)),
            );
        }
        self.blocks.extend(owners.into_iter().map(|((vip, first_port, protocol), backend)| {
            row(block_key { vip: to_ip(vip), first_port, protocol: protocol.into() }, backend, owner)
        }));
    }
}
