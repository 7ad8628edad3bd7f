//! Between the fabric and its store: writing a batch, and taking in one that was written before or elsewhere.

use std::collections::HashSet;

use southd_protocol::channel::Position;
use southd_protocol::goal::Goal;
use southd_protocol::{Problem, ResourceRef};

use super::{Fabric, Failure, record};
use crate::Error;
use crate::store::{Batch, Key, Row, Table, new_identity, wait_for};

/// The resources and the subnets' totals at one moment. It outlives a look at the fabric.
pub struct Snapshot {
    position: Position,
    resources: Vec<record::Stored>,
    totals: Vec<Row>,
}

impl Snapshot {
    pub fn references(&self) -> Vec<ResourceRef> {
        self.resources.iter().map(|(document, _)| document.reference.clone()).collect()
    }

    pub fn into_batch(self, key: &Key) -> Result<Batch, Error> {
        let resources =
            self.resources.iter().map(|(it, meta)| record::write(key, &it.reference, Some((it, meta))));
        let rows = resources.chain(self.totals.into_iter().map(Ok)).collect::<Result<_, _>>()?;
        Ok(Batch { position: self.position, is_whole: true, rows })
    }
}

impl Fabric {
    /// Stores rows, with the operations that are waiting. The caller keeps the resources among them itself.
    pub(super) fn write(&mut self, revision: u64, mut rows: Vec<Row>) -> Result<(), Error> {
        rows.extend(self.operations.unsaved_rows());
        if !rows.is_empty() {
            self.write_batch(revision, rows)?;
            self.operations.mark_saved();
        }
        Ok(())
    }

    pub(super) fn write_batch(&mut self, revision: u64, rows: Vec<Row>) -> Result<(), Error> {
        let batch = Batch { position: Position { revision, ..self.position.clone() }, is_whole: false, rows };
        self.store.commit(&batch)?;
        self.position = batch.position;
        batch.rows.iter().try_for_each(|row| self.enter(row))
    }

    pub fn save_operations(&mut self) -> Result<(), Error> {
        self.write(self.revision(), Vec::new())
    }

    fn enter(&mut self, row: &Row) -> Result<(), Error> {
        match row.table {
            Table::Resources => Ok(()),
            Table::Egress => self.egress.enter(row),
            Table::Operations => self.operations.enter(row),
        }
    }

    /// Refuses a batch of which one resource cannot be read: a part of a goal would sweep the rest from the nodes.
    pub fn absorb(&mut self, Batch { position, is_whole, rows }: Batch) -> Result<(), Error> {
        let (resources, others): (Vec<_>, Vec<_>) =
            rows.into_iter().partition(|row| row.table == Table::Resources);
        let records = resources.into_iter().map(|row| record::read(&self.key, &row, &self.goal));
        let mut records = records.collect::<Result<Vec<_>, _>>()?;
        if is_whole {
            let kept: HashSet<_> = records.iter().map(|(reference, _)| reference.clone()).collect();
            let gone = self.goal.documents().filter(|document| !kept.contains(&document.reference));
            records.extend(gone.map(|document| (document.reference.clone(), None)));
            self.egress.clear(&others);
            self.operations.clear();
        }
        others.iter().try_for_each(|row| self.enter(row))?;
        let mut versions = Vec::new();
        for (reference, stored) in records {
            if self.outranks(&reference, stored.as_ref(), &position.store) {
                continue;
            }
            let (document, meta) = stored.unzip();
            match meta {
                Some(meta) => self.meta.insert(reference.clone(), meta),
                None => self.meta.remove(&reference),
            };
            versions.push((reference, document));
        }
        let mut changed = self.goal.impose(versions);
        changed.extend(self.revert_dangling());
        self.position = position;
        if is_whole {
            // What each node has missed is not known, here or to the other controllers.
            self.dismiss_all("the controller has read its store anew");
        }
        self.pass_on(&changed);
        if !self.nodes.is_empty() {
            self.sightings.pending.extend(changed.into_iter().map(|change| change.reference));
        }
        Ok(())
    }

    /// Takes in what other controllers have written.
    pub fn catch_up(&mut self) -> Result<(), Error> {
        let Some(log) = self.store.log() else { return Ok(()) };
        for batch in wait_for(log.news())? {
            if batch.is_whole && !self.position.store.is_empty() {
                tracing::info!("reading the store anew, at revision {}", batch.position.revision);
            }
            let absorbed = tokio::task::block_in_place(|| self.absorb(batch));
            absorbed.inspect_err(|_| self.store.log().into_iter().for_each(|log| log.rewind()))?;
        }
        Ok(())
    }

    /// Catches up unless etcd's `head` is where this controller stands, and acts on what has changed.
    pub fn follow(&mut self, head: &[u8]) -> Result<(), Error> {
        if self.store.log().is_some_and(|log| !log.is_at(head)) {
            self.catch_up()?;
            self.learn_pending();
            self.yield_turn();
        }
        Ok(())
    }

    /// Whether the other controllers wait for this one's next write, as it has been overtaken.
    pub fn has_turn(&mut self) -> bool {
        self.store.log().is_some_and(|log| log.has_turn())
    }

    /// The next tick gives it up.
    pub fn suspect_turn(&mut self) {
        self.store.log().into_iter().for_each(|log| log.suspect_turn());
    }

    pub fn yield_turn(&mut self) {
        self.store.log().into_iter().for_each(|log| log.yield_turn());
    }

    pub fn snapshot(&self) -> Snapshot {
        let resources =
            self.goal.documents().filter_map(|it| Some((it.clone(), self.meta.get(&it.reference)?.clone())));
        let totals = self.egress.rows(&self.goal).collect();
        Snapshot { position: self.position.clone(), resources: resources.collect(), totals }
    }

    /// Writes the whole store again, in today's format. With `is_new` it gets a new identity.
    pub fn rewrite(&mut self, is_new: bool) -> Result<(), Error> {
        let batch = self.snapshot().into_batch(&self.key)?;
        let position = if is_new { new_identity(self.revision()) } else { batch.position };
        self.replace(position, batch.rows)
    }

    fn replace(&mut self, position: Position, mut rows: Vec<Row>) -> Result<(), Error> {
        rows.extend(self.operations.rows());
        let batch = Batch { position, is_whole: true, rows };
        self.store.commit(&batch)?;
        self.operations.mark_saved();
        self.absorb(batch)
    }

    /// Puts a backup that has been inspected in the place of everything.
    pub fn restore(&mut self, backup: &Batch) -> Result<(), Error> {
        // No later change may give a resource the revision that it has in the backup.
        let position = new_identity(self.revision().max(backup.position.revision).saturating_add(1));
        self.replace(position, backup.rows.clone())
    }
}

/// Judges a backup as it would an `apply` to an empty store, and lists its resources.
pub fn inspect(key: &Key, backup: &Batch) -> Result<Vec<ResourceRef>, Failure> {
    let invalid = |error: Error| {
        Failure::Invalid(vec![Problem::error(southd_protocol::Code::ValidationError, "", error.to_string())])
    };
    let (mut documents, mut book) = (Vec::new(), super::EgressBook::default());
    for row in &backup.rows {
        match row.table {
            Table::Resources => {
                documents.extend(record::read(key, row, &Goal::default()).map_err(invalid)?.1)
            }
            Table::Egress => book.enter(row).map_err(invalid)?,
            Table::Operations => return Err(invalid(row.unreadable("a backup holds no operations"))),
        }
    }
    let applied = Goal::default().apply(documents.into_iter().map(|(document, _)| document).collect(), &[]);
    match applied.refused.into_iter().next() {
        Some((_, problems)) => Err(Failure::Invalid(problems)),
        None => Ok(applied.changed.into_iter().map(|change| change.reference).collect()),
    }
}
