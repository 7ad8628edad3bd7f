//! Turns each load balancer's desired state, a `Group`, into the entries (rows) of the BPF maps.

use std::collections::BTreeMap;

use southd_bpf::{fingerprint, row, to_ip};
use southd_tables::balancer::ChargedGroups;

use crate::layout::*;
use crate::{Affinity, Group, Target, maglev};

southd_bpf::maps! {
    backends: BACKENDS<u64, backend>, Agent;
    chunks: CHUNKS<item_key, chunk>, Agent;
    members: MEMBERS<item_key, u32>, Agent;
    ranks: RANKS<item_key, u64>, Agent;
    services: SERVICES<service_key, service>, Agent;
}

impl<O: Clone + PartialEq> Rows<O> {
    /// The rows of the groups that are not also in `except`.
    pub(crate) fn of(
        groups: &ChargedGroups<O>,
        except: Option<&ChargedGroups<O>>,
        cache: &mut maglev::Cache,
    ) -> Self {
        let mut rows = Self::default();
        groups.difference(except).for_each(|(_, (group, tenant))| rows.add_group(group, *tenant, cache));
        rows
    }

    fn add_group(&mut self, group: &Group<O>, tenant: u64, cache: &mut maglev::Cache) {
        let owner = &group.owner;
        for (id, at) in &group.backends {
            let host = at.host.map(to_ip).unwrap_or_default();
            self.backends.push(row(
                *id,
                backend { tenant, host, vni: at.vni, mac: bytemuck::cast(at.mac), unused: [0; _] },
                owner,
            ));
        }
        let pools: BTreeMap<_, _> = group
            .pools
            .iter()
            .map(|(id, members)| (*id, self.add_pool(*id, members, owner, cache)))
            .collect();
        for at in &group.services {
            let value = match at.target {
                Target::One(backend) => {
                    service { backend_or_table: backend.unwrap_or(0), ..service::default() }
                }
                Target::Pool { pool, affinity, idle_seconds } => {
                    let affinity = match affinity {
                        Affinity::Connection => BY_CONNECTION,
                        Affinity::Source => BY_SOURCE,
                        Affinity::SourceAndProtocol => BY_SOURCE_AND_PROTOCOL,
                    };
                    service {
                        idle_seconds,
                        affinity: affinity as u16,
                        ..pools.get(&pool).copied().unwrap_or_default()
                    }
                }
            };
            let (protocol, port) = (at.protocol.unwrap_or(0).into(), at.port.unwrap_or(0).to_be());
            self.services.push(row(
                service_key { network: at.network, vip: to_ip(at.vip), port, protocol, unused: 0 },
                service { tenant, ..value },
                owner,
            ));
        }
    }

    /// Gives what a service must say of the pool.
    fn add_pool(
        &mut self,
        pool: u64,
        members: &BTreeMap<u64, bool>,
        owner: &O,
        cache: &mut maglev::Cache,
    ) -> service {
        self.members.extend(
            members
                .iter()
                .map(|(item, is_used)| row(item_key { owner: pool, item: *item }, (*is_used).into(), owner)),
        );
        let used: Vec<_> = members.iter().filter(|(_, is_used)| **is_used).map(|(id, _)| *id).collect();
        let table = fingerprint(&(pool, &used)).get();
        let (width, mut words) = cache.packed(table, &used);
        words.resize(words.len().next_multiple_of(CHUNK_WORDS as usize), 0);
        let key = |item| item_key { owner: table, item };
        let chunks = (0..).zip(bytemuck::cast_slice::<_, chunk>(&words));
        self.chunks.extend(chunks.map(|(item, chunk)| row(key(item), *chunk, owner)));
        self.ranks.extend((0..).zip(used).map(|(rank, id)| row(key(rank), id, owner)));
        service { pool, backend_or_table: table, width, ..service::default() }
    }
}
