//! The embedded store: one redb file, in which each change is one transaction.

use std::fs::{DirBuilder, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use redb::{Database, ReadableTable, TableDefinition};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use southd_protocol::ResourceRef;
use southd_protocol::channel::Position;

use crate::Error;

const FORMAT: u32 = 1;
/// Under the key `head`, a `Head` as JSON.
const META: TableDefinition<&str, &str> = TableDefinition::new("meta");
/// Under each `resourceRef` in lower case, a `Record` as JSON.
const RESOURCES: TableDefinition<&str, &str> = TableDefinition::new("resources");
/// The meters and totals of `fabric/egress.rs`, as JSON.
const EGRESS: TableDefinition<&str, &str> = TableDefinition::new("egress");
const CACHE_BYTES: usize = 16 << 20;

#[derive(Serialize, Deserialize)]
struct Head {
    format: u32,
    #[serde(flatten)]
    position: Option<Position>,
}

/// A value that came from an agent, and so may change with the facts. An operator's never does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Learned {
    Server(ResourceRef),
    Addresses(Vec<IpNet>),
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    /// The revision that last changed it.
    pub revision: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub learned: Option<Learned>,
    pub resource: Box<RawValue>,
}

pub struct Store {
    path: PathBuf,
    /// redb takes no more writes after one has failed, so it is then opened again.
    database: Option<Database>,
}

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

impl Store {
    /// With `new_identity`, agents follow the store even if its revision is lower than theirs.
    pub fn open(directory: &Path, new_identity: bool) -> Result<(Self, Position, Vec<Record>), Error> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .map_err(Error::file("create", directory))?;
        let mut store = Self { path: directory.join("store.redb"), database: None };
        let (position, records) = store.transact(|meta, resources, _| {
            let head: Option<Head> =
                meta.get("head")?.map(|head| serde_json::from_str(head.value())).transpose()?;
            if let Some(Head { format, .. }) = head
                && format != FORMAT
            {
                return Err(format!("it has format {format}, and this release reads {FORMAT}").into());
            }
            let old = head.and_then(|head| head.position);
            let revision = old.as_ref().map_or(0, |old| old.revision);
            let position = old.filter(|_| !new_identity);
            let position =
                position.unwrap_or_else(|| Position { store: uuid::Uuid::new_v4().to_string(), revision });
            write_head(meta, &position)?;
            let records = resources.iter()?.map(|entry| Ok(serde_json::from_str(entry?.1.value())?));
            Ok((position, records.collect::<Fallible<_>>()?))
        })?;
        Ok((store, position, records))
    }

    /// Writes all of the records durably, or none. `None` deletes.
    pub fn commit<'a>(
        &mut self,
        position: &Position,
        records: impl Iterator<Item = (&'a ResourceRef, Option<Record>)>,
    ) -> Result<(), Error> {
        self.transact(|meta, resources, _| {
            for (reference, record) in records {
                let key = format!("/{}/{}", reference.kind.name().to_lowercase(), reference.id.folded());
                match record {
                    Some(record) => {
                        resources.insert(key.as_str(), serde_json::to_string(&record)?.as_str())?
                    }
                    None => resources.remove(key.as_str())?,
                };
            }
            write_head(meta, position)
        })
    }

    pub fn read_egress<T: DeserializeOwned>(&mut self) -> Result<Vec<T>, Error> {
        self.transact(|_, _, egress| {
            egress.iter()?.map(|entry| Ok(serde_json::from_str(entry?.1.value())?)).collect()
        })
    }

    /// Like `commit`, for what is no part of the goal and has no revision.
    pub fn write_egress<T: Serialize>(
        &mut self,
        entries: impl Iterator<Item = (String, Option<T>)>,
    ) -> Result<(), Error> {
        self.transact(|_, _, egress| {
            for (key, entry) in entries {
                match entry {
                    Some(entry) => egress.insert(key.as_str(), serde_json::to_string(&entry)?.as_str())?,
                    None => egress.remove(key.as_str())?,
                };
            }
            Ok(())
        })
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Table<'_>, &mut Table<'_>, &mut Table<'_>) -> Fallible<T>,
    ) -> Result<T, Error> {
        let attempt = || -> Fallible<T> {
            let database = match self.database.take() {
                Some(database) => database,
                None => {
                    // Made here first, as it holds secrets and redb would let everyone read it.
                    OpenOptions::new()
                        .read(true)
                        .write(true)
                        .create(true)
                        .truncate(false)
                        .mode(0o600)
                        .open(&self.path)?;
                    Database::builder().set_cache_size(CACHE_BYTES).create(&self.path)?
                }
            };
            let transaction = database.begin_write()?;
            let result = work(
                &mut transaction.open_table(META)?,
                &mut transaction.open_table(RESOURCES)?,
                &mut transaction.open_table(EGRESS)?,
            )?;
            transaction.commit()?;
            self.database = Some(database);
            Ok(result)
        };
        attempt().map_err(|error| Error::Store(format!("{:?}: {error}", self.path)))
    }
}

type Table<'a> = redb::Table<'a, &'static str, &'static str>;

fn write_head(meta: &mut Table<'_>, position: &Position) -> Fallible<()> {
    let head = Head { format: FORMAT, position: Some(position.clone()) };
    meta.insert("head", serde_json::to_string(&head)?.as_str())?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store_with(head: &str) -> tempfile::TempDir {
        let directory = tempfile::tempdir().unwrap();
        let record = r#"{"revision":3,"learned":{"server":"/servers/h1"},"resource":{"resourceRef":"/networkInterfaces/a"}}"#;
        let mut store = Store { path: directory.path().join("store.redb"), database: None };
        let written = store.transact(|meta, resources, _| {
            meta.insert("head", head)?;
            resources.insert("/networkinterfaces/a", record)?;
            Ok(())
        });
        written.unwrap();
        directory
    }

    #[test]
    fn format_1_opens_and_keeps_its_identity_unless_restored() {
        let directory = store_with(r#"{"format":1,"store":"s","revision":7}"#);
        let (_, position, records) = Store::open(directory.path(), false).unwrap();
        assert_eq!(position, Position { store: "s".into(), revision: 7 });
        assert_eq!(records[0].learned, Some(Learned::Server("/servers/h1".parse().unwrap())));
        let (_, restored, records) = Store::open(directory.path(), true).unwrap();
        assert!(restored.store != "s" && records.len() == 1);
    }

    #[test]
    fn a_newer_format_is_refused() {
        let directory = store_with(r#"{"format":2}"#);
        assert!(Store::open(directory.path(), false).err().unwrap().to_string().contains("format 2"));
    }
}
