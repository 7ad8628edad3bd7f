//! The contents of a backup: taking them from the state, and checking them before a restore.

use southd_protocol::channel::Position;
use southd_protocol::goal::Goal;
use southd_protocol::{Code, Problem, ResourceRef};

use super::goal::{ChangeError, Stored, StoredGoal, read_record, write_record};
use super::metering::Metering;
use crate::Error;
use crate::store::{Batch, Key, Row, Table};

/// The resources and the subnets' egress totals at one moment. It borrows nothing, so it can be used without the lock.
pub struct Snapshot {
    position: Position,
    resources: Vec<Stored>,
    totals: Vec<Row>,
}

impl Snapshot {
    pub(super) fn of(goal: &StoredGoal, metering: &Metering) -> Self {
        let totals = metering.rows(goal).collect();
        Self { position: goal.position().clone(), resources: goal.records().collect(), totals }
    }

    pub fn references(&self) -> Vec<ResourceRef> {
        self.resources.iter().map(|(document, _)| document.reference.clone()).collect()
    }

    pub fn into_batch(self, key: &Key) -> Result<Batch, Error> {
        let resources =
            self.resources.iter().map(|(it, meta)| write_record(key, &it.reference, Some((it, meta))));
        let rows = resources.chain(self.totals.into_iter().map(Ok)).collect::<Result<_, _>>()?;
        Ok(Batch { position: self.position, is_whole: true, rows })
    }
}

/// Checks a backup as if it were applied to an empty store, and lists its resources.
pub fn check_backup(key: &Key, backup: &Batch) -> Result<Vec<ResourceRef>, ChangeError> {
    let invalid = |error: Error| {
        ChangeError::Invalid(vec![Problem::error(Code::ValidationError, "", error.to_string())])
    };
    let (mut documents, mut metering) = (Vec::new(), Metering::default());
    for row in &backup.rows {
        match row.table {
            Table::Resources => documents.extend(read_record(key, row, &Goal::default()).map_err(invalid)?.1),
            Table::Egress => metering.load(row).map_err(invalid)?,
            Table::Operations => return Err(invalid(row.unreadable("a backup holds no operations"))),
        }
    }
    let applied = Goal::default().apply(documents.into_iter().map(|(document, _)| document).collect(), &[]);
    match applied.refused.into_iter().next() {
        Some((_, problems)) => Err(ChangeError::Invalid(problems)),
        None => Ok(applied.changed.into_iter().map(|change| change.reference).collect()),
    }
}
