//! The goal, together with the store that keeps it.

mod change;
mod learned;
mod record;
mod unstored;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use southd_protocol::channel::Position;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::status::{Finding, Status};
use southd_protocol::text::OneLine;
use southd_protocol::tree::Address;
use southd_protocol::{Document, ResourceRef};

pub use self::change::{ChangeError, Staged};
pub use self::learned::{Learned, Put, node_addresses};
use self::record::Meta;
pub use self::record::{Etags, Stored, read as read_record, write as write_record};
pub use self::unstored::Announcement;
use self::unstored::{LamportTime, Unstored};
use crate::Error;
use crate::store::{Batch, Etcd, Key, Row, Store, wait_for};

/// The resources in force, and what the store holds of each. It dereferences to the `Goal`, for reading.
pub struct StoredGoal {
    store: Store,
    key: Key,
    position: Position,
    goal: Goal,
    meta: HashMap<ResourceRef, Meta>,
    unstored: Unstored,
    /// Whether the store's current fault has been logged.
    is_fault_logged: bool,
}

/// The store, as `status` shows it.
#[derive(Serialize, Deserialize)]
pub struct StoreStatus {
    pub name: String,
    pub status: Status,
    /// Why it takes no writes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// How many resources have a change that is in force and not stored.
    pub unstored: usize,
}

impl StoreStatus {
    pub fn error(&self) -> Option<Error> {
        Some(Error::Unwritable { store: self.name.clone(), cause: self.cause.clone()? })
    }
}

/// Resources as they were read from the store. `None` stands for a deletion.
type Records = Vec<(ResourceRef, Option<Stored>)>;

impl Deref for StoredGoal {
    type Target = Goal;

    fn deref(&self) -> &Goal {
        &self.goal
    }
}

impl StoredGoal {
    pub(super) fn new(store: Store, key: Key) -> Self {
        Self {
            store,
            key,
            position: Position { store: String::new(), revision: 0 },
            goal: Goal::default(),
            meta: HashMap::new(),
            unstored: Unstored::default(),
            is_fault_logged: false,
        }
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn revision(&self) -> u64 {
        self.position.revision
    }

    pub(super) fn key(&self) -> &Key {
        &self.key
    }

    /// The etag of a resource at any depth. For a child it gives one whether or not that child exists.
    pub fn etag(&self, address: &Address) -> Option<String> {
        Some(self.etags(&address.top)?.of(address))
    }

    pub fn etags(&self, reference: &ResourceRef) -> Option<Etags> {
        let meta = self.meta.get(reference)?.clone();
        Some(Etags::new(self.position.store.clone(), meta, self.unstored.etag_suffix(reference)))
    }

    /// The value in a resource that came from an agent, if it has one.
    pub(super) fn learned(&self, reference: &ResourceRef) -> Option<&Learned> {
        self.meta.get(reference)?.learned.as_ref()
    }

    /// Every resource, with what is stored beside it.
    pub(super) fn records(&self) -> impl Iterator<Item = Stored> {
        self.goal.documents().filter_map(|it| Some((it.clone(), self.meta.get(&it.reference)?.clone())))
    }

    /// Checks a change and applies it in memory. The caller must then store it, keep it unstored, or unstage it.
    pub(super) fn stage(&mut self, put: Vec<Put>, delete: &[ResourceRef]) -> Result<Staged, ChangeError> {
        Staged::apply(&mut self.goal, put, delete, |reference| self.meta.get(reference)?.learned.clone())
    }

    /// Takes back a staged change, and gives what it would have changed.
    pub(super) fn unstage(&mut self, staged: Staged) -> Vec<Changed> {
        self.goal.undo(staged.changed());
        staged.into_changed()
    }
}

/// The store.
impl StoredGoal {
    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    /// It is `None` with the embedded store.
    pub fn etcd(&self) -> Option<&Arc<Etcd>> {
        self.store.log().map(|log| &log.etcd)
    }

    pub fn store_status(&self) -> StoreStatus {
        let cause = self.store.fault().map(|cause| OneLine(&cause).to_string());
        let status = if cause.is_some() { Status::Failure } else { Status::Success };
        let name = OneLine(&self.store.name()).to_string();
        StoreStatus { name, status, cause, unstored: self.unstored.references().len() }
    }

    /// Logs when a fault of the store begins, and when it ends.
    pub(super) fn log_store_fault(&mut self) {
        let fault = self.store_status().error();
        match (std::mem::replace(&mut self.is_fault_logged, fault.is_some()), fault) {
            (false, Some(fault)) => {
                tracing::error!("{fault}. Operators' writes are refused, and NICs and gateways still move")
            }
            (true, None) => tracing::info!("the store takes writes again"),
            _ => {}
        }
    }

    /// Stores a staged change, all unstored changes and `others` as the next revision. Gives the rows that it wrote.
    ///
    /// If the operator wrote only one `child` of a resource, that child's siblings keep their etags.
    pub(super) fn store_change(
        &mut self,
        staged: &Staged,
        child: Option<&Address>,
        others: Vec<Row>,
    ) -> Result<Vec<Row>, Error> {
        let (revision, mut rows, mut metas) = (self.revision().saturating_add(1), Vec::new(), Vec::new());
        let mut earlier: BTreeSet<_> = self.unstored.references().collect();
        for Changed { reference, after, .. } in staged.changed() {
            let child = child.filter(|child| !earlier.contains(reference) && child.top == *reference);
            earlier.remove(reference);
            let meta = after.as_ref().map(|new| {
                let meta = Meta::new(revision, staged.learned(reference));
                match child.zip(self.meta.get(reference)) {
                    Some((child, old)) => meta.keeping_sibling_etags(child, old, new),
                    None => meta,
                }
            });
            rows.push(record::write(&self.key, reference, after.as_deref().zip(meta.as_ref()))?);
            metas.push((reference.clone(), meta));
        }
        for document in earlier.into_iter().filter_map(|reference| self.goal.document(reference)) {
            let meta = Meta::new(revision, self.learned(&document.reference).cloned());
            rows.push(record::write(&self.key, &document.reference, Some((document, &meta)))?);
            metas.push((document.reference.clone(), Some(meta)));
        }
        rows.extend(others);
        let rows = self.write(revision, rows)?;
        self.unstored.clear();
        metas.into_iter().for_each(|(reference, meta)| self.set_meta(reference, meta));
        Ok(rows)
    }

    /// Stores rows of the other tables, and gives them back. The revision stays as it is.
    pub(super) fn store_rows(&mut self, rows: Vec<Row>) -> Result<Vec<Row>, Error> {
        self.write(self.revision(), rows)
    }

    /// Stores a batch that replaces all others. The caller must then absorb it.
    pub(super) fn store_whole(&mut self, batch: &Batch) -> Result<(), Error> {
        self.store.commit(batch)
    }

    fn write(&mut self, revision: u64, rows: Vec<Row>) -> Result<Vec<Row>, Error> {
        let batch = Batch { position: Position { revision, ..self.position.clone() }, is_whole: false, rows };
        self.store.commit(&batch)?;
        self.position = batch.position;
        Ok(batch.rows)
    }

    fn set_meta(&mut self, reference: ResourceRef, meta: Option<Meta>) {
        match meta {
            Some(meta) => self.meta.insert(reference, meta),
            None => self.meta.remove(&reference),
        };
    }

    pub(super) fn read_records(&self, rows: Vec<Row>) -> Result<Records, Error> {
        rows.into_iter().map(|row| record::read(&self.key, &row, &self.goal)).collect()
    }

    /// Applies the resources of a stored batch without checking them. If the batch `is_whole`, all others are deleted.
    pub(super) fn absorb(
        &mut self,
        mut records: Records,
        position: Position,
        is_whole: bool,
    ) -> Vec<Changed> {
        if is_whole {
            let kept: HashSet<_> = records.iter().map(|(reference, _)| reference.clone()).collect();
            let gone = self.goal.documents().filter(|document| !kept.contains(&document.reference));
            records.extend(gone.map(|document| (document.reference.clone(), None)));
        }
        let mut versions = Vec::new();
        for (reference, stored) in records {
            // An unstored change survives only a record of the very version that it replaces.
            if self.unstored.time_of(&reference).is_some() {
                let is_base = |(_, meta): &Stored| self.is_stored_at(&reference, meta.revision());
                if position.store == self.position.store && stored.as_ref().is_some_and(is_base) {
                    continue;
                }
                self.unstored.remove(&reference);
            }
            let (document, meta) = stored.unzip();
            self.set_meta(reference.clone(), meta);
            versions.push((reference, document));
        }
        let mut changed = self.goal.apply_unchecked(versions);
        changed.extend(self.revert_dangling());
        self.position = position;
        changed
    }

    fn is_stored_at(&self, reference: &ResourceRef, revision: u64) -> bool {
        self.meta.get(reference).is_some_and(|meta| meta.revision() == revision)
    }
}

/// The log in etcd, which other controllers write too. With the embedded store, these do nothing.
impl StoredGoal {
    pub(super) fn is_behind(&self, head: &[u8]) -> bool {
        self.store.log().is_some_and(|log| !log.is_at(head))
    }

    pub(super) fn read_new_batches(&mut self) -> Result<Vec<Batch>, Error> {
        self.store.log_mut().map_or(Ok(Vec::new()), |log| wait_for(log.read_new()))
    }

    /// Makes the next read begin at the start of the log.
    pub(super) fn rewind_log(&mut self) {
        self.store.log_mut().into_iter().for_each(|log| log.rewind());
    }

    /// Whether the other controllers wait for this one's next write, because its last was overtaken.
    pub fn has_write_lock(&self) -> bool {
        self.store.log().is_some_and(|log| log.has_write_lock())
    }

    /// Notes that etcd shows this controller as the holder of the write lock. The next tick releases it.
    pub fn note_write_lock(&mut self) {
        self.store.log_mut().into_iter().for_each(|log| log.note_write_lock());
    }

    pub fn release_write_lock(&mut self) {
        self.store.log_mut().into_iter().for_each(|log| log.release_write_lock());
    }
}

/// Changes that are in force and not stored. `unstored.rs` has the rules.
impl StoredGoal {
    pub(super) fn has_unstored(&self) -> bool {
        self.unstored.references().len() > 0
    }

    pub(super) fn unstored_references(&self) -> impl Iterator<Item = &ResourceRef> {
        self.unstored.references()
    }

    pub(super) fn unstored_warning(&self, reference: &ResourceRef) -> Option<Finding> {
        self.unstored.warning(reference)
    }

    /// Keeps a staged change in force, although the store has refused it.
    pub(super) fn keep_unstored(&mut self, staged: &Staged) {
        let time = self.unstored.next_time();
        for change in staged.changed() {
            self.mark_unstored(change, staged.learned(&change.reference), time);
        }
    }

    fn mark_unstored(&mut self, change: &Changed, learned: Option<Learned>, time: LamportTime) {
        // The controller's own changes only edit resources. They neither create nor delete one.
        if let Some((before, meta)) = change.before.clone().zip(self.meta.get_mut(&change.reference)) {
            self.unstored.insert((before, std::mem::replace(&mut meta.learned, learned)), time);
        }
    }

    /// The unstored changes of these resources, for another controller.
    pub(super) fn announcement<'a>(&self, of: impl IntoIterator<Item = &'a ResourceRef>) -> Announcement {
        let rows = of.into_iter().filter_map(|reference| {
            let version: (&Document, _) = (self.goal.document(reference)?, self.meta.get(reference)?);
            Some((
                self.unstored.time_of(reference)?,
                record::write(&self.key, reference, Some(version)).ok()?,
            ))
        });
        Announcement { store: self.position.store.clone(), rows: rows.collect() }
    }

    /// Applies another controller's unstored changes, except where this one has a later change.
    pub(super) fn adopt(&mut self, Announcement { store, rows }: Announcement) -> Vec<Changed> {
        let (mut versions, mut marks) = (Vec::new(), Vec::new());
        for (time, row) in rows.into_iter().filter(|_| store == self.position.store) {
            let (reference, document, meta) = match record::read(&self.key, &row, &self.goal) {
                Ok((reference, Some((document, meta)))) => (reference, document, meta),
                Ok(_) => continue,
                Err(error) => {
                    tracing::warn!("another controller's change is left out: {error}");
                    continue;
                }
            };
            let is_later = self.unstored.time_of(&reference).is_none_or(|own| own < time);
            let has_base = self.is_stored_at(&reference, meta.revision());
            if is_later && has_base && self.goal.dangling(&document).is_empty() {
                versions.push((reference, Some(document)));
                marks.push((meta.learned, time));
            }
        }
        let changed = self.goal.apply_unchecked(versions);
        for (change, (learned, time)) in changed.iter().zip(marks) {
            self.mark_unstored(change, learned, time);
        }
        changed
    }

    /// Takes back the unstored changes that name a resource which another controller has deleted meanwhile.
    fn revert_dangling(&mut self) -> Vec<Changed> {
        let mut versions = Vec::new();
        for (document, learned) in self.unstored.take_dangling(&self.goal) {
            self.meta.entry(document.reference.clone()).and_modify(|meta| meta.learned = learned);
            versions.push((document.reference.clone(), Some(document)));
        }
        self.goal.apply_unchecked(versions)
    }
}
