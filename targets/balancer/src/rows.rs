//! Turns each load balancer's desired state, a `Group`, into the entries (rows) of the BPF maps.

use std::collections::BTreeMap;

use southd_bpf::{fingerprint, row, to_ip};
use southd_tables::balancer::{ChargedGroups, DEFAULT_WEIGHT};

use crate::layout::*;
use crate::{Affinity, Group, Target, maglev};

const UDP: u8 = 17;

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
            .map(|(id, members)| (*id, self.add_pool(*id, members, group, cache)))
            .collect();
        for ((pool, server), backend) in &group.steering.quic_servers {
            self.ranks.push(row(item_key { owner: *pool, item: (*server).into() }, *backend, owner));
        }
        for ((vni, vip), network) in group.vips_by_vni() {
            let key = service_key {
                network: vni.into(),
                vip: to_ip(vip),
                protocol: NETWORK_OF_VNI as u16,
                ..service_key::default()
            };
            self.services.push(row(key, service { pool: network, ..service::default() }, owner));
        }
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
                    let of_pool = pools.get(&pool).copied().unwrap_or_default();
                    let is_quic =
                        at.protocol == Some(UDP) && group.steering.quic_services.contains(&(at.vip, at.port));
                    let flags = of_pool.flags | if is_quic { ROUTES_QUIC } else { 0 };
                    service { idle_seconds, affinity: affinity as u16, flags, ..of_pool }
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
        Group { owner, steering, .. }: &Group<O>,
        cache: &mut maglev::Cache,
    ) -> service {
        let (mut used, mut unused) = (Vec::new(), Vec::new());
        for (id, is_used) in members {
            let weight = steering.weights.get(id).copied().unwrap_or(DEFAULT_WEIGHT);
            let state = match (is_used, weight) {
                (false, _) => OUT_OF_ROTATION,
                (true, 0) => DRAINING,
                (true, _) => IN_ROTATION,
            };
            self.members.push(row(item_key { owner: pool, item: *id }, state, owner));
            if state == IN_ROTATION { used.push((*id, weight)) } else { unused.push(*id) }
        }
        unused.sort_by_key(|id| steering.lost.contains(id));
        let ranked = used.iter().map(|(id, _)| *id).chain(unused);
        let ranked: Vec<_> = ranked.map(|id| (id, steering.lost.contains(&id))).collect();
        let table = fingerprint(&(pool, &used, &ranked)).get();
        let (width, slots) = cache.packed(fingerprint(&used).get(), &used);
        self.add_chunks(item_key { owner: table, item: 0 }, slots, 0, owner);
        if ranked.len() > FEW_MEMBERS as usize {
            let candidates = ranked.iter().map(|(id, is_lost)| maglev::candidate(*id, *is_lost)).collect();
            // The padding comes last in every search.
            self.add_chunks(
                item_key { owner: table, item: FIRST_CANDIDATES.into() },
                candidates,
                2 << 32,
                owner,
            );
        }
        self.ranks.extend(
            (0..).zip(&ranked).map(|(item, (id, _))| row(item_key { owner: table, item }, *id, owner)),
        );
        let flags = if used.is_empty() { 0 } else { HAS_ROTATION };
        service {
            pool,
            backend_or_table: table,
            width,
            members: ranked.len() as u32,
            flags,
            ..service::default()
        }
    }

    fn add_chunks(&mut self, first: item_key, mut words: Vec<u64>, padding: u64, owner: &O) {
        words.resize(words.len().next_multiple_of(CHUNK_WORDS as usize), padding);
        let chunks = (first.item..).zip(bytemuck::cast_slice::<_, chunk>(&words));
        self.chunks.extend(chunks.map(|(item, chunk)| row(item_key { item, ..first }, *chunk, owner)));
    }
}
