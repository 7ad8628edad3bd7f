//! The embedded store: one redb file, in which each batch is one transaction.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::statvfs::statvfs;
use nix::unistd::geteuid;
use redb::backends::InMemoryBackend;
use redb::{Database, DatabaseError, ReadableTable, StorageBackend, StorageError, TableDefinition};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use southd_protocol::channel::Position;

use super::batch::{Batch, Row, Table, new_identity};
use crate::Error;

/// The file's format. Format 1 differs only in what it lacks: encrypted records, children's etags, and operations.
const FORMAT: u32 = 2;
/// A table with one row: a `Head` as JSON, under the key `head`.
const META: TableDefinition<&str, &str> = TableDefinition::new("meta");
const TABLES: [(Table, &str); 3] =
    [(Table::Resources, "resources"), (Table::Egress, "egress"), (Table::Operations, "operations")];
const CACHE_BYTES: usize = 16 << 20;
/// With less than this free, the disk counts as full.
const LEAST_FREE_BYTES: u128 = 64 << 10;
/// The longest wait between a write that has failed and the next attempt.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Head {
    format: u32,
    #[serde(flatten)]
    position: Option<Position>,
}

pub struct Embedded {
    path: PathBuf,
    /// Absent after a write has failed. redb then takes no more, and must be opened again.
    database: Option<Database>,
    /// Why the last write failed, and when the next may be tried.
    failure: Option<(String, Instant)>,
    /// Whether the file has an older format.
    is_old: bool,
}

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

impl Embedded {
    /// Opens the store. It also gives all its rows, and whether they have yet to be written in the current format.
    pub fn open(directory: &Path) -> Result<(Self, Batch, bool), Error> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(directory);
        created.map_err(Error::file("create", directory))?;
        let path = directory.join("store.redb");
        if path.metadata().is_ok_and(|file| file.len() == 0) {
            tracing::warn!(
                "the store {path:?} has 0 bytes, so the controller starts with no resources; \
                 if it had some, restore a backup. Nodes keep their goals meanwhile"
            );
        }
        let unusable = |error| Error::Store(format!("{path:?}: {error}"));
        let opened = open(&path).and_then(|database| Ok((read(&database)?, database)));
        let ((batch, format), database, failure) = match opened {
            Ok((stored, database)) => (stored, Some(database), None),
            Err(error) if is_write_error(&*error) => {
                let stored = read_copy(&path).map_err(unusable)?;
                (stored, None, Some((error.to_string(), Instant::now())))
            }
            Err(error) => return Err(unusable(error)),
        };
        let is_old = format.is_some_and(|format| format < FORMAT);
        Ok((Self { path, database, failure, is_old }, batch, format != Some(FORMAT)))
    }

    pub(super) fn name(&self) -> String {
        self.path.display().to_string()
    }

    pub(super) fn fault(&self) -> Option<String> {
        self.lack_of_space().or_else(|| Some(self.failure.as_ref()?.0.clone()))
    }

    pub(super) fn needs_probe(&self) -> bool {
        self.failure.is_some() && self.obstacle().is_none()
    }

    pub(super) fn awaits_rewrite(&self) -> bool {
        self.is_old
    }

    /// The fault of a disk that is nearly full. redb may still have a free page or two, but which write fits would be chance.
    fn lack_of_space(&self) -> Option<String> {
        let disk = statvfs(self.path.parent()?).ok().filter(|disk| disk.blocks() > 0)?;
        let blocks = if geteuid().is_root() { disk.blocks_free() } else { disk.blocks_available() };
        (u128::from(blocks) * u128::from(disk.fragment_size()) < LEAST_FREE_BYTES)
            .then(|| "No space left on device; free some on its file system".into())
    }

    /// Why no write is tried now.
    fn obstacle(&self) -> Option<String> {
        let pause = self.failure.as_ref().filter(|(_, until)| Instant::now() < *until);
        self.lack_of_space().or_else(|| Some(pause?.0.clone()))
    }

    pub(super) fn commit(&mut self, batch: &Batch) -> Result<(), Error> {
        // A partial write would mark an old file as current, and leave the secrets in its other rows unencrypted for good.
        let unconverted = (self.is_old && !batch.is_whole).then(|| self.fault()).flatten();
        let cause = self.obstacle().or(unconverted).or_else(|| {
            let started = Instant::now();
            self.failure = self.write(batch).err().map(|error| {
                // Opening it again reads the whole file, and the caller holds up everything else.
                (error.to_string(), Instant::now() + (10 * started.elapsed()).min(LONGEST_PAUSE))
            });
            Some(self.failure.as_ref()?.0.clone())
        });
        let Some(cause) = cause else { return Ok(()) };
        self.failure.get_or_insert((cause.clone(), Instant::now()));
        Err(Error::Unwritable { store: self.name(), cause })
    }

    fn write(&mut self, batch: &Batch) -> Fallible<()> {
        let database = self.database.take().map_or_else(|| open(&self.path), Ok)?;
        if !batch.is_whole {
            write(&database, batch)?;
            self.database = Some(database);
            return Ok(());
        }
        // A whole batch goes into a new file. The old one's free pages may hold secrets from before they were encrypted.
        let next = self.path.with_extension("new");
        let _ = fs::remove_file(&next);
        let fresh = open(&next).and_then(|fresh| write(&fresh, batch).map(|()| fresh));
        let fresh = fresh.inspect_err(|_| drop(fs::remove_file(&next)))?;
        fs::rename(&next, &self.path)?;
        (self.database, self.is_old) = (Some(fresh), false);
        Ok(self.path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())?)
    }
}

fn open(path: &Path) -> Fallible<Database> {
    // The file is created here, because redb would let everyone read it.
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    Ok(Database::builder().set_cache_size(CACHE_BYTES).create(path)?)
}

/// Whether an error means that the file system takes no writes. The file itself may then be sound.
fn is_write_error(error: &(dyn std::error::Error + 'static)) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    let error = match error.downcast_ref() {
        Some(DatabaseError::Storage(StorageError::Io(error))) => Some(error),
        _ => error.downcast_ref::<io::Error>(),
    };
    error.is_some_and(|it| {
        matches!(it.kind(), FileTooLarge | QuotaExceeded | ReadOnlyFilesystem | StorageFull)
    })
}

/// Reads a file that cannot be written. redb writes to any file that it opens, so this opens a copy in memory.
fn read_copy(path: &Path) -> Fallible<(Batch, Option<u32>)> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        bytes => bytes?,
    };
    let copy = InMemoryBackend::new();
    copy.set_len(bytes.len() as u64)?;
    copy.write(0, &bytes)?;
    drop(bytes);
    read(&Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(copy)?)
}

fn definition(name: &str) -> TableDefinition<'_, &'static str, &'static str> {
    TableDefinition::new(name)
}

fn read(database: &Database) -> Fallible<(Batch, Option<u32>)> {
    // Only a write transaction can open a table that does not exist yet. This one is never committed.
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
    for (table, name) in TABLES {
        let mut rows = batch.rows.iter().filter(|row| row.table == table).peekable();
        if rows.peek().is_none() {
            continue;
        }
        let mut table = transaction.open_table(definition(name))?;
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
