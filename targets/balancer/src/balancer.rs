//! The balancer's maps, within an object that another crate has loaded.

use southd_bpf::{Error, Map, Object, Pin, Reconcile, from_ip};

use crate::layout::{self, connection, connection_key};
use crate::rows::{Maps, Rows};
use crate::{Groups, maglev};

pub struct Balancer<O> {
    maps: Maps<O>,
    connections: Map<connection_key, connection>,
    /// What the maps hold once their due work is done. Without it, they are read.
    applied: Option<Groups<O>>,
    /// Whether the flow table is known to be empty, and to stay so.
    is_idle: bool,
    cache: maglev::Cache,
}

impl<O: Clone + PartialEq> Balancer<O> {
    /// For a flow table of `capacity` connections. An eighth as many again may be opening.
    pub fn pins(capacity: u32) -> Vec<Pin> {
        let openings = layout::OPENINGS.with_capacity((capacity / 8).max(1024));
        let flows = [layout::CONNECTIONS.with_capacity(capacity).pin(), openings.pin(), layout::PIECES.pin()];
        Maps::<O>::pins().into_iter().chain(flows).collect()
    }

    pub fn open(object: &Object) -> Result<Self, Error> {
        Ok(Self {
            maps: Maps::open(object)?,
            connections: object.map(&layout::CONNECTIONS)?,
            applied: None,
            is_idle: false,
            cache: maglev::Cache::default(),
        })
    }

    /// Notes the work that leads to `desired`, and counts the entries that an `audit` finds changed by others.
    pub fn note(&mut self, desired: &Groups<O>, audit: bool) -> Result<u64, Error> {
        let rows = |groups: &_, except: Option<&_>| Rows::of(groups, except, &mut self.cache);
        let repairs = self.maps.note(self.applied.take().as_ref(), desired, audit, rows)?;
        if audit {
            self.cache.trim();
        }
        self.applied = Some(desired.clone());
        self.is_idle &= desired.is_empty();
        Ok(repairs)
    }

    /// Removes the connections that have expired, and counts the others: IPv4, then IPv6.
    pub fn expire(&mut self) -> Result<[u64; 2], Error> {
        let (now, mut live, mut expired) = (southd_bpf::now(), [0; 2], Vec::new());
        if !self.is_idle {
            self.connections.dump(|key, connection| match connection[0].expires > now {
                true => live[usize::from(from_ip(key.vip).is_ipv6())] += 1,
                false => expired.push(*key),
            })?;
        }
        for key in expired {
            // A new connection may have taken its place during the walk.
            if self.connections.get(&key)?.first().is_some_and(|connection| connection.expires <= now) {
                self.connections.delete(&key)?;
            }
        }
        self.is_idle = live == [0; 2] && self.applied.as_ref().is_some_and(Groups::is_empty);
        Ok(live)
    }

    /// What is pointed to comes before what points to it.
    fn in_order(&mut self) -> [&mut dyn Reconcile<O>; 5] {
        let Maps { backends, chunks, members, ranks, services } = &mut self.maps;
        [backends, members, ranks, chunks, services]
    }
}

impl<O: Clone + PartialEq> Reconcile<O> for Balancer<O> {
    fn write(&mut self, failed: &mut dyn FnMut(&O, Error)) {
        self.in_order().into_iter().for_each(|table| table.write(failed));
    }

    fn sweep(&mut self) -> Result<usize, Error> {
        self.in_order().into_iter().rev().map(|table| table.sweep()).sum()
    }
}
