//! `Balancer` keeps the load balancer's BPF maps in their desired state, and expires its connections. The maps belong
//! to the BPF object of the MUX or of the switch, which loads it.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use southd_bpf::{Error, Map, Object, Pin, Recent, Reconcile, Spec, from_ip};
use southd_shares::{Shared, Shares, reserved};
use southd_tables::balancer::ChargedGroups;

use crate::layout::{self, connection, connection_key, lb_fragment, lb_fragment_key};
use crate::rows::{self, Maps, Rows};
use crate::{Groups, maglev};

type Flows = Spec<connection_key, connection>;

pub(crate) const FLOWS: [Flows; 2] = [layout::CONNECTIONS, layout::RESERVED_OPENINGS];
/// The most queries that a node's searches for connections send in a tenth of a second.
const QUERIES_PER_TENTH: u32 = 10_000;
const PIECES: [Spec<lb_fragment_key, lb_fragment>; 2] = [layout::PIECES, layout::RESERVED_PIECES];

pub struct Balancer<O> {
    maps: Maps<O>,
    connections: Map<connection_key, connection>,
    previous_maps: Option<(Recent<connection_key, connection>, Recent<lb_fragment_key, lb_fragment>)>,
    /// What the maps will hold once the pending writes are done. If it is `None`, the maps are read back from the
    /// kernel.
    applied: Option<ChargedGroups<O>>,
    /// Whether the flow table is known to be empty, and to stay so.
    is_idle: bool,
    cache: maglev::Cache,
}

const _: () = assert!(layout::SPARE_OPENINGS.capacity == layout::SPARE_BUCKETS + 1);

/// The maps of `FLOWS`, sized for `capacity` established connections.
fn sized(capacity: u32) -> [Flows; 2] {
    let [connections, openings] = FLOWS;
    [connections.with_capacity(capacity), reserved(openings.with_capacity((capacity / 64).max(1024)))]
}

/// The name and the size of each table that the agent fills.
pub fn capacities() -> &'static [(&'static str, u32)] {
    rows::CAPACITIES
}

/// The sizes of the tables that packets fill, for a flow table of `capacity` connections.
pub fn shared(capacity: u32) -> [(Shared, u32); 4] {
    [
        (Shared::Connections, capacity),
        (Shared::Searches, QUERIES_PER_TENTH),
        (Shared::Openings, sized(capacity)[1].capacity),
        (Shared::Fragments, reserved(layout::RESERVED_PIECES).capacity),
    ]
}

impl<O: Clone + Ord> Balancer<O> {
    /// The pins of the balancer's maps, for a flow table of `capacity` connections.
    pub fn pins(capacity: u32) -> Vec<Pin> {
        let (flows, pieces) = (
            sized(capacity).map(|it| it.pin()),
            [layout::PIECES, reserved(layout::RESERVED_PIECES)].map(|it| it.pin()),
        );
        Maps::<O>::pins()
            .into_iter()
            .chain(flows)
            .chain(pieces)
            .chain([layout::SPARE_OPENINGS.pin(), Shares::pin()])
            .collect()
    }

    pub fn open(object: &mut Object) -> Result<Self, Error> {
        Ok(Self {
            maps: Maps::open(object)?,
            connections: object.map(&layout::CONNECTIONS)?,
            previous_maps: Some((Recent::of(object, FLOWS), Recent::of(object, PIECES))),
            applied: None,
            is_idle: false,
            cache: maglev::Cache::default(),
        })
    }

    /// During an upgrade, copies the connections and fragments that the previous build's programs have recorded since
    /// the last call.
    pub fn catch_up(&mut self, object: &Object) -> Result<(), Error> {
        let Some((flows, pieces)) = &mut self.previous_maps else { return Ok(()) };
        self.is_idle &= flows.is_empty();
        flows.copy_to(object, |it| it.expires.into())?;
        pieces.copy_to(object, |it| it.expires)
    }

    pub fn end_takeover(&mut self) {
        self.previous_maps = None;
    }

    pub fn rows(&self) -> usize {
        self.maps.rows()
    }

    pub fn rows_by_table(&self) -> impl Iterator<Item = (&'static str, usize)> + use<O> {
        self.maps.rows_by_table()
    }

    /// Whether someone else seems to have emptied one of the maps that the agent writes.
    pub fn is_flushed(&mut self) -> bool {
        self.maps.is_flushed()
    }

    /// Works out the writes that bring the maps to `desired`, without making them. In a `resync`, it returns the number
    /// of entries that something else has changed.
    ///
    /// An internal VIP's connections take the share of the network that it is in.
    pub fn note(&mut self, desired: &Groups<O>, resync: bool) -> Result<u64, Error> {
        let mut charged = self.applied.clone().unwrap_or_default();
        let gone: Vec<_> = charged.keys().filter(|id| !desired.contains_key(id)).copied().collect();
        gone.iter().for_each(|id| _ = charged.remove(id));
        for (id, group) in desired {
            if charged.get(id).is_none_or(|(held, _)| !std::sync::Arc::ptr_eq(held, group)) {
                charged.insert(
                    *id,
                    (group.clone(), group.services.first().map_or(0, |service| service.network)),
                );
            }
        }
        self.note_charged(&charged, resync)
    }

    /// Like `note`, but each group names the network that it is charged to, and the cost depends only on the groups
    /// that have changed.
    pub fn note_charged(&mut self, desired: &ChargedGroups<O>, resync: bool) -> Result<u64, Error> {
        let rows = |groups: &_, except: Option<&_>| Rows::of(groups, except, &mut self.cache);
        let repairs = self.maps.note(self.applied.take().as_ref(), desired, resync, rows)?;
        if resync {
            self.cache.trim();
        }
        self.is_idle &= desired.is_empty();
        self.applied = Some(desired.clone());
        Ok(repairs)
    }

    /// Removes the connections that have expired, and counts the others: IPv4, then IPv6.
    pub fn expire(&mut self) -> Result<[u64; 2], Error> {
        self.remove_expired().map(|(live, _)| live)
    }

    /// Like `expire`, and also corrects each network's count of connections in `shares`.
    pub fn tend(&mut self, shares: &Shares) -> Result<[u64; 2], Error> {
        let mut live = [0; 2];
        shares.recount(Shared::Connections, || {
            let (mut by_backend, mut by_network);
            ((live, by_backend), by_network) = (self.remove_expired()?, HashMap::new());
            for desired in self.applied.iter().filter(|_| live != [0; 2]) {
                for (group, tenant) in desired.values() {
                    let count: u64 = group.backends.keys().filter_map(|it| by_backend.remove(it)).sum();
                    *by_network.entry(*tenant).or_default() += count;
                }
            }
            Ok(by_network)
        })?;
        Ok(live)
    }

    /// Removes the expired connections, and counts those that remain by family and by back end. It also removes a
    /// connection whose back end has gone, which is useless and could be charged to no network.
    fn remove_expired(&mut self) -> Result<([u64; 2], HashMap<u64, u64>), Error> {
        let (now, mut live, mut by_backend, mut ended) =
            (southd_bpf::now(), [0; 2], HashMap::new(), Vec::new());
        let groups = self.applied.iter().flat_map(|desired| desired.values());
        let backends =
            LazyCell::new(|| HashSet::<_>::from_iter(groups.flat_map(|(group, _)| group.backends.keys())));
        let has_ended = |it: &connection| {
            it.expires <= now || (self.applied.is_some() && !backends.contains(&it.backend))
        };
        if !self.is_idle {
            self.connections.dump(|key, connection| match has_ended(&connection[0]) {
                true => ended.push(*key),
                false => {
                    live[usize::from(from_ip(key.vip).is_ipv6())] += 1;
                    *by_backend.entry(connection[0].backend).or_default() += 1;
                }
            })?;
        }
        for key in ended {
            // A new connection may have taken its place during the walk.
            if self.connections.get(&key)?.first().is_some_and(has_ended) {
                self.connections.delete(&key)?;
            }
        }
        self.is_idle = live == [0; 2] && self.applied.as_ref().is_some_and(|it| it.is_empty());
        Ok((live, by_backend))
    }

    /// The maps in the order of writing, so that an entry exists before another refers to it.
    fn in_order(&mut self) -> [&mut dyn Reconcile<O>; 5] {
        let Maps { backends, chunks, members, ranks, services } = &mut self.maps;
        [backends, members, ranks, chunks, services]
    }
}

impl<O: Clone + Ord> Reconcile<O> for Balancer<O> {
    fn write(&mut self, failed: &mut dyn FnMut(&O, Error)) {
        self.in_order().into_iter().for_each(|table| table.write(failed));
    }

    fn sweep(&mut self) -> Result<usize, Error> {
        self.in_order().into_iter().rev().map(|table| table.sweep()).sum()
    }
}
