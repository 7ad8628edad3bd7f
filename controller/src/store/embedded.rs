//! The embedded store: one redb file, in which each batch is one transaction.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use redb::{Database, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use southd_protocol::channel::Position;

use super::{Batch, Row, Table, new_identity};
use crate::Error;

/// Format 1 differs only in what it lacks: sealed records, children's etags, and operations.
const FORMAT: u32 = 2;
/// Under the key `head`, a `Head` as JSON.
const META: TableDefinition<&str, &str> = TableDefinition::new("meta");
/// In the order of `Table`.
const TABLES: [(Table, &str); 3] =
    [(Table::Resources, "resources"), (Table::Egress, "egress"), (Table::Operations, "operations")];
const CACHE_BYTES: usize = 16 << 20;

#[derive(Serialize, Deserialize)]
struct Head {
    format: u32,
    #[serde(flatten)]
    position: Option<Position>,
}

pub struct Embedded {
    path: PathBuf,
    /// redb takes no more writes after one has failed, so it is then opened again.
    database: Option<Database>,
}

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

impl Embedded {
    /// Also gives all that it holds, and whether that has yet to be written in today's format.
    pub fn open(directory: &Path) -> Result<(Self, Batch, bool), Error> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(directory);
        created.map_err(Error::file("create", directory))?;
        let mut store = Self { path: directory.join("store.redb"), database: None };
        let (batch, format) = store.with_database(|database, _| read(database))?;
        Ok((store, batch, format != Some(FORMAT)))
    }

    pub(super) fn commit(&mut self, batch: &Batch) -> Result<(), Error> {
        self.with_database(|database, path| {
            if !batch.is_whole {
                return write(database, batch);
            }
            // The old file's free pages may hold secrets from before they were sealed.
            let next = path.with_extension("new");
            let _ = fs::remove_file(&next);
            let fresh = open(&next)?;
            write(&fresh, batch)?;
            fs::rename(&next, path)?;
            *database = fresh;
            Ok(path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())?)
        })
    }

    fn with_database<T>(
        &mut self,
        work: impl FnOnce(&mut Database, &Path) -> Fallible<T>,
    ) -> Result<T, Error> {
        let attempt = || -> Fallible<T> {
            let mut database = self.database.take().map_or_else(|| open(&self.path), Ok)?;
            let result = work(&mut database, &self.path)?;
            self.database = Some(database);
            Ok(result)
        };
        attempt().map_err(|error| Error::Store(format!("{:?}: {error}", self.path)))
    }
}

fn open(path: &Path) -> Fallible<Database> {
    // Made here first, as redb would let everyone read it.
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    Ok(Database::builder().set_cache_size(CACHE_BYTES).create(path)?)
}

fn definition(name: &str) -> TableDefinition<'_, &'static str, &'static str> {
    TableDefinition::new(name)
}

fn read(database: &Database) -> Fallible<(Batch, Option<u32>)> {
    // Only a write transaction opens a table that is absent. It is not committed.
    let transaction = database.begin_write()?;
    let head: Option<Head> = transaction
        .open_table(META)?
        .get("head")?
        .map(|head| serde_json::from_str(head.value()))
        .transpose()?;
    let format = head.as_ref().map(|head| head.format);
    if let Some(format) = format.filter(|format| *format > FORMAT) {
        return Err(format!("it has format {format}, and this release reads up to {FORMAT}").into());
    }
    let mut rows = Vec::new();
    for (table, name) in TABLES {
        for entry in transaction.open_table(definition(name))?.iter()? {
            let (key, value) = entry?;
            let value = Some(RawValue::from_string(value.value().into())?);
            rows.push(Row { table, key: key.value().into(), value });
        }
    }
    let position = head.and_then(|head| head.position).unwrap_or_else(|| new_identity(0));
    Ok((Batch { position, is_whole: true, rows }, format))
}

fn write(database: &Database, batch: &Batch) -> Fallible<()> {
    let transaction = database.begin_write()?;
    for rows in batch.rows.chunk_by(|one, next| one.table == next.table) {
        let mut table = transaction.open_table(definition(TABLES[rows[0].table as usize].1))?;
        for Row { key, value, .. } in rows {
            match value {
                Some(value) => table.insert(key.as_str(), value.get())?,
                None => table.remove(key.as_str())?,
            };
        }
    }
    let head = Head { format: FORMAT, position: Some(batch.position.clone()) };
    transaction.open_table(META)?.insert("head", serde_json::to_string(&head)?.as_str())?;
    Ok(transaction.commit()?)
}
