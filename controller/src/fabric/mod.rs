//! Everything that the controller knows: the goal, and what each node holds and reports. It has no sockets.

mod egress;
mod failover;
mod health;
mod learn;
mod mux_slice;
mod nodes;
mod peerings;
mod report;
mod report_balancing;
mod report_gateways;
mod site_routes;
mod slice;
mod write;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use southd_protocol::channel::Position;
use southd_protocol::goal::Goal;
use southd_protocol::health::Health;
use southd_protocol::tenant_state::LearnedRoutes;
use southd_protocol::{Problem, ResourceRef, read};

use tokio::sync::{Mutex, MutexGuard};

use self::egress::EgressBook;
use self::failover::Watch;
use self::learn::Sightings;
use self::nodes::Node;
pub use self::nodes::Session;
pub use self::write::Failure;
use crate::Error;
use crate::store::{Learned, Store};

struct Meta {
    revision: u64,
    learned: Option<Learned>,
}

pub struct Fabric {
    store: Store,
    position: Position,
    goal: Goal,
    meta: HashMap<ResourceRef, Meta>,
    /// The nodes that have connected since the start.
    nodes: BTreeMap<ResourceRef, Node>,
    sightings: Sightings,
    health: Health,
    egress: EgressBook,
    /// For NICs that have moved: the host that may still hand over their flows.
    left: HashMap<ResourceRef, ResourceRef>,
    watch: Watch,
    /// Learned routes that could not be stored yet, each with the gateway that told of them.
    unstored_routes: HashMap<ResourceRef, (ResourceRef, LearnedRoutes)>,
    started: Instant,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Fabric>>);

impl Shared {
    pub fn new(fabric: Fabric) -> Self {
        Self(Arc::new(Mutex::new(fabric)))
    }

    pub async fn lock(&self) -> MutexGuard<'_, Fabric> {
        self.0.lock().await
    }

    /// For code that cannot await. Other tasks move to another thread meanwhile.
    pub fn blocking_lock(&self) -> MutexGuard<'_, Fabric> {
        tokio::task::block_in_place(|| self.0.blocking_lock())
    }
}

impl Fabric {
    /// Refuses a store that does not open whole: a part of it would sweep the rest from the nodes.
    pub fn open(directory: &Path, restored: bool) -> Result<Self, Error> {
        let (mut store, position, records) = Store::open(directory, restored)?;
        let unreadable =
            |problem: &Problem| Error::Store(format!("it holds a resource that is not valid: {problem}"));
        let (mut meta, mut documents) = (HashMap::new(), Vec::new());
        for record in records {
            let entry =
                read::json(record.resource.get().as_bytes()).and_then(|value| read::named(value, None));
            let document = entry
                .map_err(|problem| unreadable(&problem))?
                .into_result()
                .map_err(|all| unreadable(&all[0]))?;
            meta.insert(
                document.reference.clone(),
                Meta { revision: record.revision, learned: record.learned },
            );
            documents.push(document);
        }
        let mut goal = Goal::default();
        if let Some((_, problems)) = goal.apply(documents, &[]).refused.first() {
            return Err(unreadable(&problems[0]));
        }
        Ok(Self {
            egress: EgressBook::open(&mut store, &goal)?,
            left: HashMap::new(),
            store,
            position,
            goal,
            meta,
            nodes: BTreeMap::new(),
            sightings: Sightings::default(),
            health: Health::default(),
            watch: Watch::default(),
            unstored_routes: HashMap::new(),
            started: Instant::now(),
        })
    }

    pub fn goal(&self) -> &Goal {
        &self.goal
    }

    pub fn revision(&self) -> u64 {
        self.position.revision
    }

    pub fn etag(&self, reference: &ResourceRef) -> Option<String> {
        self.meta.get(reference).map(|meta| format!("W/\"{}-{}\"", self.position.store, meta.revision))
    }

    fn learned(&self, reference: &ResourceRef) -> Option<&Learned> {
        self.meta.get(reference)?.learned.as_ref()
    }
}
