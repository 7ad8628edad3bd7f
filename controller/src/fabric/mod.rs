//! Everything that the controller knows: the goal, and what each node holds and reports. It has no sockets.

mod completion;
mod egress;
mod failover;
mod fleet;
mod health;
mod identities;
mod inquiries;
mod learn;
#[cfg(test)]
mod mutation;
mod mux_slice;
mod nodes;
mod operations;
mod outbox;
mod peerings;
mod record;
mod report;
mod report_balancing;
mod report_gateways;
mod scan;
mod site_routes;
mod slice;
mod storage;
mod unprogrammed;
mod unstored;
mod write;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use southd_protocol::ResourceRef;
use southd_protocol::channel::Position;
use southd_protocol::goal::Goal;
use southd_protocol::health::Health;
use southd_protocol::tenant_state::LearnedRoutes;
use southd_protocol::tree::Address;
use tokio::sync::{Mutex, MutexGuard};

pub use self::completion::{Completion, is_same_version};
use self::egress::EgressBook;
use self::failover::Watch;
use self::fleet::Fleet;
pub use self::fleet::{Bulletin, Visit};
use self::inquiries::Inquiries;
use self::learn::Sightings;
use self::nodes::Node;
pub use self::nodes::Session;
pub use self::operations::{Operation, Operations};
pub use self::outbox::Outgoing;
pub use self::record::Etags;
use self::record::{Learned, Meta};
pub use self::report::Observation;
pub use self::report_balancing::of_frontend;
pub use self::storage::{Snapshot, inspect};
pub use self::unstored::StoreStatus;
use self::unstored::Unstored;
pub use self::write::{Change, Failure};
use crate::Error;
use crate::store::{Etcd, Key, Store};

pub struct Fabric {
    store: Store,
    key: Key,
    position: Position,
    goal: Goal,
    meta: HashMap<ResourceRef, Meta>,
    unstored: Unstored,
    unprogrammed: unprogrammed::Unprogrammed,
    pub operations: Operations,
    /// The nodes that have connected since the start, to any controller.
    nodes: BTreeMap<ResourceRef, Node>,
    fleet: Fleet,
    sightings: Sightings,
    health: Health,
    egress: EgressBook,
    /// For NICs that have moved: the host that may still hand over their flows.
    left: HashMap<ResourceRef, ResourceRef>,
    watch: Watch,
    /// Learned routes whose write was overtaken, each with the gateway that told of them.
    unstored_routes: HashMap<ResourceRef, (ResourceRef, LearnedRoutes)>,
    inquiries: Inquiries,
    started: Instant,
}

#[derive(Clone)]
pub struct Shared {
    fabric: Arc<Mutex<Fabric>>,
    etcd: Option<Arc<Etcd>>,
}

impl Shared {
    pub fn new(mut fabric: Fabric) -> Self {
        Self { etcd: fabric.store.log().map(|log| log.etcd.clone()), fabric: Arc::new(Mutex::new(fabric)) }
    }

    pub async fn lock(&self) -> MutexGuard<'_, Fabric> {
        self.fabric.lock().await
    }

    /// For code that cannot await. Other tasks move to another thread meanwhile.
    pub fn blocking_lock(&self) -> MutexGuard<'_, Fabric> {
        tokio::task::block_in_place(|| self.fabric.blocking_lock())
    }

    /// Like `lock`, with every write that any controller has acknowledged, unless etcd is out of reach.
    pub async fn current(&self) -> MutexGuard<'_, Fabric> {
        let head = match &self.etcd {
            Some(etcd) => etcd.head().await.ok(),
            None => None,
        };
        let mut fabric = self.lock().await;
        // A fold may take entries away while they are read. If it is something else, the follower says what.
        let _ = head.map(|head| fabric.follow(&head).or_else(|_| fabric.follow(&head)));
        fabric
    }
}

impl Fabric {
    /// An empty one, which has yet to `absorb` what its store holds.
    pub fn new(store: Store, key: Key) -> Self {
        Self {
            store,
            key,
            position: Position { store: String::new(), revision: 0 },
            goal: Goal::default(),
            meta: HashMap::new(),
            unstored: Unstored::default(),
            operations: Operations::default(),
            nodes: BTreeMap::new(),
            unprogrammed: Default::default(),
            fleet: Fleet::default(),
            sightings: Sightings::default(),
            health: Health::default(),
            egress: EgressBook::default(),
            left: HashMap::new(),
            watch: Watch::default(),
            unstored_routes: HashMap::new(),
            inquiries: Inquiries::default(),
            started: Instant::now(),
        }
    }

    /// Looks again at what was waiting for time to pass.
    pub fn tick(&mut self) {
        self.tend_fleet();
        self.tend_store();
        self.inquiries.tick();
        self.learn_pending();
        self.count_losses();
        self.tend_gateways();
        self.store_routes();
        let is_shared = self.store.log().is_some();
        self.settle_accounts(!is_shared || self.egress.is_due());
    }

    /// Stores what is written only now and then.
    pub fn settle_accounts(&mut self, with_egress: bool) {
        let written = if with_egress { self.book_egress() } else { Ok(()) };
        written
            .and_then(|()| self.save_operations())
            .unwrap_or_else(|error| error.log("cannot store totals"));
        self.yield_turn();
    }

    pub fn goal(&self) -> &Goal {
        &self.goal
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn revision(&self) -> u64 {
        self.position.revision
    }

    /// It says nothing of whether a child exists.
    pub fn etag(&self, address: &Address) -> Option<String> {
        Some(self.etags(&address.top)?.of(address))
    }

    pub fn etags(&self, reference: &ResourceRef) -> Option<Etags> {
        let (store, suffix) = (self.position.store.clone(), self.unstored.etag_suffix(reference));
        Some(Etags { store, suffix, meta: self.meta.get(reference)?.clone() })
    }

    fn learned(&self, reference: &ResourceRef) -> Option<&Learned> {
        self.meta.get(reference)?.learned.as_ref()
    }
}

impl Error {
    /// For work that is tried again. Being overtaken is usual, and a fault of the store is told once.
    fn log(&self, what: impl std::fmt::Display) {
        if !self.is_transient() && !self.is_store_fault() {
            tracing::error!("{what}: {self}");
        }
    }
}
