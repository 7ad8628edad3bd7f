//! `southd check --write` puts derived values, such as MACs and VNIs, into the goal files. The new files are made and
//! checked in memory before any is written.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use southd_protocol::goal::{Derived, ValidatedGoal};
use southd_protocol::read::{self, Reading};

use crate::Error;
use crate::store::journal::saved_goal;

struct GoalFile {
    path: PathBuf,
    before: Vec<u8>,
    after: Vec<u8>,
}

/// The files as they would be written.
pub struct Draft {
    files: Vec<GoalFile>,
    pub derived: Vec<Derived>,
    /// Whether an agent's saved goal was found, so that the values in use could be kept.
    pub has_saved_goal: bool,
}

impl Draft {
    /// Reads the files and adds their derived values. If an agent has saved a goal in `state_dir`, its values are kept.
    pub fn new(paths: &[PathBuf], state_dir: &Path) -> Result<Self, Error> {
        let unreadable = |problem: southd_protocol::Problem| Error::Incomplete(problem.to_string());
        let (mut files, mut seen) = (Vec::new(), BTreeSet::new());
        for path in paths {
            for path in read::list_files(path).map_err(unreadable)? {
                let before = read::file_bytes(&path).map_err(unreadable)?;
                if seen.insert(path.canonicalize().map_err(Error::file("read", &path))?) {
                    files.push(GoalFile { path, after: before.clone(), before });
                }
            }
        }
        let saved = saved_goal(state_dir).map_err(|error| {
            Error::Incomplete(format!(
                "cannot read the saved goal in {state_dir:?}: {error}; to write without it, give --state-dir an empty directory"
            ))
        })?;
        let mut draft = Self { files, derived: Vec::new(), has_saved_goal: saved.is_some() };
        let (mut validated, reading) = (ValidatedGoal::default(), draft.reading());
        if reading.is_whole() {
            validated.replace(saved.map(|saved| saved.entries).unwrap_or_default());
            draft.derived = validated.update(reading.entries).derived;
            for file in &mut draft.files {
                file.after = read::with_derived(&file.before, &draft.derived)
                    .map_err(|why| Error::file("write", &file.path)(io::Error::other(why)))?;
            }
        }
        Ok(draft)
    }

    pub fn reading(&self) -> Reading {
        let read = |file: &GoalFile| read::bytes(&file.after, Some(&file.path.to_string_lossy().into()));
        Reading::merge(self.files.iter().map(read))
    }

    /// Writes the files that differ, and returns their paths. No file is replaced until all the new ones are on disk.
    pub fn write(&self) -> Result<Vec<&Path>, Error> {
        let changed = Vec::from_iter(self.files.iter().filter(|file| file.after != file.before));
        let mut replacements = Vec::new();
        for (number, file) in changed.iter().enumerate() {
            replacements.push(file.replacement(number).map_err(Error::file("write", &file.path))?);
        }
        for (file, replacement) in changed.iter().zip(replacements) {
            replacement.install().map_err(Error::file("write", &file.path))?;
        }
        Ok(changed.into_iter().map(|file| &*file.path).collect())
    }
}

/// A new file beside the one that it will replace. It is removed if that does not happen.
struct Replacement {
    temporary: PathBuf,
    path: PathBuf,
}

impl GoalFile {
    /// Writes the new content to a temporary file beside this one. A symbolic link is followed.
    fn replacement(&self, number: usize) -> io::Result<Replacement> {
        let path = self.path.canonicalize()?;
        let old = path.metadata()?;
        if old.nlink() > 1 {
            return Err(io::Error::other("it has hard links, which a new file would not have"));
        }
        // An agent does not read hidden files.
        let temporary = path.with_file_name(format!(".southd-check-{}-{number}", std::process::id()));
        // The goal may hold secrets, so nobody else can read it until it has the old file's mode.
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary)?;
        let replacement = Replacement { temporary, path };
        fill(file, &self.after, &old)?;
        if fs::read(&replacement.path)? != self.before {
            return Err(io::Error::other("it changed while it was checked"));
        }
        Ok(replacement)
    }
}

impl Replacement {
    /// Renames the new file over the old, so that no reader sees half of a file.
    fn install(self) -> io::Result<()> {
        fs::rename(&self.temporary, &self.path)?;
        self.path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.temporary);
    }
}

fn fill(mut file: File, bytes: &[u8], like: &Metadata) -> io::Result<()> {
    file.write_all(bytes)?;
    fchown(&file, Some(like.uid()), Some(like.gid()))
        .map_err(|error| io::Error::other(format!("its owner and group cannot be kept: {error}")))?;
    file.set_permissions(like.permissions())?;
    file.sync_all()
}
