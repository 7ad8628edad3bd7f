//! Backup files. A backup is one whole batch as JSON Lines, in a folder inside `--backup-dir`.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};
use southd_protocol::channel::{Position, line};

use super::batch::{Batch, Row};
use crate::Error;

const FORMAT: u32 = 1;
const FILE: &str = "backup.jsonl";

/// The first line. Each of the others is a `Row`.
#[derive(Serialize, Deserialize)]
struct Head {
    format: u32,
    #[serde(flatten)]
    position: Position,
    rows: usize,
    /// The operation that wrote it.
    #[serde(default)]
    request: String,
}

/// The directory of `--backup-dir`.
pub struct Backups(PathBuf);

impl Backups {
    pub fn new(directory: &Path) -> Result<Self, Error> {
        Ok(Self(std::path::absolute(directory)?))
    }

    /// The folder that a client's path stands for. A UNC path is taken as a relative one.
    pub fn folder(&self, given: &str) -> Result<PathBuf, &'static str> {
        let given = given.trim_start_matches('\\').replace('\\', "/");
        let (given, mut folder) = (Path::new(&given), self.0.clone());
        for part in given.strip_prefix(&self.0).unwrap_or(given).components() {
            match part {
                Component::Normal(name) if !name.as_encoded_bytes().contains(&0) && name.len() <= 255 => {
                    folder.push(name)
                }
                Component::CurDir => {}
                _ => return Err("is not a folder inside the controller's --backup-dir"),
            }
            if folder.is_symlink() {
                return Err("leads through a symbolic link");
            }
            if folder.exists() && !folder.is_dir() {
                return Err("is not a folder");
            }
        }
        if folder == self.0 {
            Err("must name a folder inside the controller's --backup-dir")
        } else {
            Ok(folder)
        }
    }

    /// Writes a backup, and says whether it has. It writes nothing into a folder that is not empty.
    pub fn write(folder: &Path, batch: &Batch, request: &str) -> Result<bool, Error> {
        let (path, next) = (folder.join(FILE), folder.join(format!(".{FILE}.new")));
        let write = || -> io::Result<bool> {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            // An attempt that failed may have left this file behind.
            let _ = fs::remove_file(&next);
            if fs::read_dir(folder)?.next().is_some() {
                return Ok(false);
            }
            let mut file =
                BufWriter::new(OpenOptions::new().write(true).create_new(true).mode(0o600).open(&next)?);
            let head = Head {
                format: FORMAT,
                position: batch.position.clone(),
                rows: batch.rows.len(),
                request: request.into(),
            };
            file.write_all(line(&head).as_bytes())?;
            batch.rows.iter().try_for_each(|row| file.write_all(line(row).as_bytes()))?;
            file.into_inner()?.sync_all()?;
            fs::rename(&next, &path)?;
            File::open(folder)?.sync_all().map(|()| true)
        };
        write().map_err(Error::file("write", &path))
    }

    /// Reads a backup, and the identifier of the request that wrote it.
    pub fn read(folder: &Path) -> Result<(Batch, String), Error> {
        let path = folder.join(FILE);
        let read = || -> io::Result<(Batch, String)> {
            if !fs::symlink_metadata(&path)?.is_file() {
                return Err(io::Error::other("it is not a plain file"));
            }
            let mut json = serde_json::Deserializer::from_reader(BufReader::new(File::open(&path)?));
            let Head { format, position, rows: count, request } = Head::deserialize(&mut json)?;
            if format > FORMAT {
                return Err(io::Error::other(format!(
                    "it has format {format}, and this release reads {FORMAT}"
                )));
            }
            let rows = json.into_iter().collect::<Result<Vec<Row>, _>>()?;
            if rows.len() != count {
                return Err(io::Error::other(format!("it has {} of its {count} entries", rows.len())));
            }
            Ok((Batch { position, is_whole: true, rows }, request))
        };
        read().map_err(Error::file("read", &path))
    }
}
