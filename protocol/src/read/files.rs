//! Reads goal files, and directories of them, from disk.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::entry::Reading;
use super::input;
use crate::{Code, Problem, Severity, limits};

/// Reads files, and the `*.json` of directories, as one goal.
pub fn paths(paths: &[impl AsRef<Path>]) -> Reading {
    Reading::merge(paths.iter().flat_map(|path| match list_files(path.as_ref()) {
        Ok(files) if files.is_empty() => vec![empty_directory(path.as_ref())],
        Ok(files) => files.iter().map(|path| file(path)).collect(),
        Err(problem) => vec![Reading::failed(problem)],
    }))
}

/// The reading of a directory in which `list_files` finds nothing: no resources, and a warning.
pub fn empty_directory(path: &Path) -> Reading {
    let warning = Problem::new(Severity::Warning, "", "has no *.json file, so it holds no resource");
    Reading { entries: Vec::new(), problems: vec![warning.at(Some(&name(path)), None)] }
}

/// Lists a directory's `*.json` files in order of name, or returns the path itself if it is no directory. Hidden files,
/// such as editors leave, are skipped.
pub fn list_files(path: &Path) -> Result<Vec<PathBuf>, Problem> {
    let list = || {
        if !fs::metadata(path)?.is_dir() {
            return Ok(vec![path.to_owned()]);
        }
        let mut files = Vec::new();
        for entry in fs::read_dir(path)? {
            let name = entry?.file_name();
            let lower = name.to_string_lossy().to_ascii_lowercase();
            if lower.ends_with(".json") && !lower.starts_with('.') {
                files.push(path.join(name));
            }
        }
        files.sort();
        Ok(files)
    };
    list().map_err(|error| unreadable(path, &error))
}

pub fn file(path: &Path) -> Reading {
    match contents(path) {
        Ok(bytes) => input::bytes(&bytes, Some(&name(path))),
        Err(error) => Reading::failed(unreadable(path, &error)),
    }
}

/// Reads a file like `file`, but refuses a pipe or a device, which could block a daemon for ever.
pub fn watched_file(path: &Path) -> Reading {
    file_bytes(path).map_or_else(Reading::failed, |contents| input::bytes(&contents, Some(&name(path))))
}

/// The contents of a regular file that is within the limit of size.
pub fn file_bytes(path: &Path) -> Result<Vec<u8>, Problem> {
    match fs::metadata(path) {
        Ok(found) if !found.is_file() => Err(io::Error::other("it is not a regular file")),
        _ => contents(path),
    }
    .map_err(|error| unreadable(path, &error))
}

fn contents(path: &Path) -> io::Result<Vec<u8>> {
    let limit = limits::FILE_BYTES as u64;
    let too_large = || io::Error::other(format!("it is larger than the limit of {} MiB", limit >> 20));
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    if length > limit {
        return Err(too_large());
    }
    // A pipe has no length, so the read is bounded too.
    let mut bytes = Vec::with_capacity(length as usize);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limits::FILE_BYTES { Err(too_large()) } else { Ok(bytes) }
}

fn name(path: &Path) -> Arc<str> {
    path.to_string_lossy().into()
}

fn unreadable(path: &Path, error: &io::Error) -> Problem {
    Problem::error(Code::InvalidRequestFormat, "", format!("cannot be read: {error}"))
        .at(Some(&name(path)), None)
}
