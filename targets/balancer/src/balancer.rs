//! The balancer's maps, within an object that another crate has loaded.

use southd_bpf::{Error, Map, Object, Pin, Predecessors, Reconcile, from_ip};

use crate::layout::{self, connection, connection_key, piece, piece_key};
use crate::rows::{Maps, Rows};
use crate::{Groups, maglev};

type Flows = Predecessors<connection_key, connection>;

pub struct Balancer<O> {
    maps: Maps<O>,
    connections: Map<connection_key, connection>,
    predecessors: Option<(Flows, Flows, Predecessors<piece_key, piece>)>,
    /// What the maps hold once their due work is done. Without it, they are read.
    applied: Option<Groups<O>>,
    /// Whether the flow table is known to be empty, and to stay so.
    is_idle: bool,
    cache: maglev::Cache,
}

impl<O: Clone + Ord> Balancer<O> {
    /// For a flow table of `capacity` connections. An eighth as many again may be opening.
    pub fn pins(capacity: u32) -> Vec<Pin> {
        let openings = layout::OPENINGS.with_capacity((capacity / 8).max(1024));
        let flows = [layout::CONNECTIONS.with_capacity(capacity).pin(), openings.pin(), layout::PIECES.pin()];
        Maps::<O>::pins().into_iter().chain(flows).collect()
    }

    pub fn open(object: &mut Object) -> Result<Self, Error> {
        Ok(Self {
            maps: Maps::open(object)?,
            connections: object.map(&layout::CONNECTIONS)?,
            predecessors: Some((
                object.predecessors(&layout::CONNECTIONS),
                object.predecessors(&layout::OPENINGS),
                object.predecessors(&layout::PIECES),
            )),
            applied: None,
            is_idle: false,
            cache: maglev::Cache::default(),
        })
    }

    /// Copies what another build's programs have noted since the last call.
    pub fn catch_up(&mut self, object: &Object) -> Result<(), Error> {
        let Some((connections, openings, pieces)) = &mut self.predecessors else { return Ok(()) };
        self.is_idle &= connections.is_empty();
        connections.copy_to(&self.connections, |it| it.expires.into())?;
        openings.copy_to(&object.map(&layout::OPENINGS)?, |it| it.expires.into())?;
        pieces.copy_to(&object.map(&layout::PIECES)?, |it| it.expires)
    }

    pub fn end_takeover(&mut self) {
        self.predecessors = None;
    }

    pub fn rows(&self) -> usize {
        self.maps.rows()
    }

    /// Whether someone else seems to have emptied one of the maps that the agent writes.
    pub fn is_flushed(&mut self) -> bool {
        self.maps.is_flushed()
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

impl<O: Clone + Ord> Reconcile<O> for Balancer<O> {
    fn write(&mut self, failed: &mut dyn FnMut(&O, Error)) {
        self.in_order().into_iter().for_each(|table| table.write(failed));
    }

    fn sweep(&mut self) -> Result<usize, Error> {
        self.in_order().into_iter().rev().map(|table| table.sweep()).sum()
    }
}
