//! Files as the goal's source. They are watched with inotify, and only a file that changed is read again.
//!
//! A file that is rewritten in place is empty for a moment, and an empty file is a valid goal. So nothing is read until
//! the files have stopped changing and their writers have closed them.
//!
//! Files that never stop changing are read between two writes. A file that is missing or empty at that time may be
//! about to return, so its resources stay in the goal for a while.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use southd_protocol::Problem;
use southd_protocol::goal::{Changed, Goal, ValidatedGoal};
use southd_protocol::read::{self, Entry, Reading};
use southd_protocol::status::{Finding, StateCode};
use tokio::time::{Instant, sleep_until};

use super::event::Event;
use super::watcher::Watcher;
use crate::Error;

/// How long the files must be unchanged before they are read.
const STILL: Duration = Duration::from_millis(50);
/// How many warnings of one kind are listed. The rest are only counted.
const NAMED: usize = 10;
/// How long a change waits for the files to stop changing. After that they are tried every `BETWEEN_WRITES`.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const BETWEEN_WRITES: Duration = Duration::from_millis(5);
/// How long the resources of a file that has gone stay while the others keep changing.
const LONGEST_ABSENCE: Duration = Duration::from_secs(10);

/// A file's inode, length, mtime and ctime. If these are unchanged, its content is taken to be unchanged.
type Stamp = Option<(u64, u64, [i64; 4])>;
type Listing = Result<BTreeMap<PathBuf, Stamp>, Problem>;

pub struct Files {
    path: PathBuf,
    watcher: Watcher,
    /// The files and their stamps at the last `look`.
    listing: Listing,
    has_writer: bool,
    /// When to read the files. It is `None` if they have not changed since they were read.
    due: Option<Instant>,
    /// When the first change came that has not been read.
    behind_since: Instant,
    changed_at: Instant,
    cache: BTreeMap<PathBuf, Cached>,
}

struct Cached {
    stamp: Stamp,
    reading: Reading,
    /// Since when the file has been gone or empty.
    absent_since: Option<Instant>,
}

fn stamp(path: &Path) -> Stamp {
    let file = path.metadata().ok()?;
    Some((file.ino(), file.len(), [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()]))
}

fn findings(problems: &[Problem]) -> Vec<Finding> {
    let finding = |problem: &Problem| match problem.is_error() {
        true => Finding::failure(StateCode::PolicyConfigurationFailure, problem.to_string()),
        false => Finding::warning(StateCode::PolicyConfigurationFailure, problem.to_string()),
    };
    problems.iter().map(finding).collect()
}

/// Makes the files' resources the goal. `notes` gets the values in use that should be written into the files.
pub fn follow_files(
    validated: &mut ValidatedGoal,
    entries: Vec<Entry>,
    notes: &mut Vec<Finding>,
) -> Vec<Changed> {
    let mut update = validated.update(entries);
    if let more @ 1.. = update.unwritten.len().saturating_sub(NAMED) {
        let message = format!(
            "{more} more values in use do not follow from the files; `southd check --write` on this node writes them all"
        );
        notes.push(Finding::warning(StateCode::PolicyConfigurationFailure, message));
        update.unwritten.truncate(NAMED);
    }
    notes.extend(findings(&update.unwritten));
    update.changed
}

/// Parses a file, and logs its first few unknown properties, because status does not show those.
fn parse_and_log(path: &Path, bytes: Result<Vec<u8>, Problem>) -> Reading {
    let reading = match bytes {
        Ok(bytes) => read::bytes(&bytes, Some(&path.to_string_lossy().into())),
        Err(problem) => Reading { entries: Vec::new(), problems: vec![problem] },
    };
    let mut unknown = reading.entries.iter().flat_map(Entry::problems).filter(|problem| problem.is_unknown());
    unknown.by_ref().take(NAMED).for_each(|problem| tracing::warn!("{problem}"));
    if let more @ 1.. = unknown.count() {
        tracing::warn!("{path:?} has {more} more unknown properties; `southd check` lists them");
    }
    reading
}

impl Files {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let path = std::path::absolute(path).map_err(Error::file("watch", path))?;
        let watcher = Watcher::open().map_err(Error::file("watch", &path))?;
        let due = Some(Instant::now() + STILL);
        let mut files = Self {
            path,
            watcher,
            listing: Ok(BTreeMap::new()),
            has_writer: false,
            due,
            behind_since: Instant::now(),
            changed_at: Instant::now(),
            cache: BTreeMap::new(),
        };
        files.look();
        Ok(files)
    }

    pub fn is_behind(&self) -> bool {
        self.due.is_some()
    }

    /// Lists the files, and returns whether they are unchanged since the last look. If they changed, it schedules a
    /// reading.
    pub fn look(&mut self) -> bool {
        let real =
            |files: &[PathBuf]| files.iter().filter_map(|file| file.canonicalize().ok()).collect::<Vec<_>>();
        let targets = real(&read::list_files(&self.path).unwrap_or_default());
        let parents = targets.iter().chain([&self.path]).filter_map(|path| path.parent());
        let directories =
            parents.chain(self.path.is_dir().then_some(self.path.as_path())).collect::<BTreeSet<_>>();
        self.watcher.watch(directories.into_iter().filter_map(|path| path.canonicalize().ok()).collect());

        // Events are taken before the listing, so a later one wakes the next look.
        self.watcher.drain();
        self.has_writer = targets.iter().any(|file| self.watcher.is_being_written(file));
        let stamped =
            |files: Vec<PathBuf>| files.into_iter().map(|file| (file.clone(), stamp(&file))).collect();
        let listing = read::list_files(&self.path).map(stamped);
        let is_same = listing == self.listing;
        if !is_same {
            (self.listing, self.changed_at) = (listing, Instant::now());
            if self.due.is_none() {
                self.behind_since = Instant::now();
            }
            if self.due.is_none() || !self.is_overdue() {
                self.due = Some(Instant::now() + STILL);
            }
        }
        is_same
    }

    fn is_overdue(&self) -> bool {
        self.behind_since.elapsed() > LONGEST_WAIT
    }

    /// Returns the goal, unless a file may have been read in the middle of a write.
    fn try_to_read(&mut self) -> Option<Event> {
        let is_overdue = self.is_overdue();
        // A writer that holds a file open for long need not be watched so closely.
        self.due = Some(Instant::now() + if is_overdue && !self.has_writer { BETWEEN_WRITES } else { STILL });
        let is_still = self.look() && self.changed_at.elapsed() >= STILL;
        if !(is_still || is_overdue) || self.has_writer {
            return None;
        }
        let event = self.read(is_still);
        if self.look() && is_still && event.is_some() {
            self.due = None;
        } else if is_overdue && event.is_some() {
            self.behind_since = Instant::now();
        } else {
            return None;
        }
        event
    }

    pub async fn next(&mut self) -> Event {
        loop {
            tokio::select! {
                () = self.watcher.wait() => {
                    if self.watcher.drain() {
                        self.look();
                    }
                }
                () = sleep_until(self.due.unwrap_or_else(Instant::now)), if self.due.is_some() => {
                    if let Some(event) = self.try_to_read() {
                        return event;
                    }
                }
            }
        }
    }

    /// Parses a file, unless it was written to while its bytes were read.
    fn read_file(&mut self, path: &Path) -> Option<Cached> {
        let (before, bytes) = (stamp(path), read::file_bytes(path));
        self.watcher.drain();
        let is_open = path.canonicalize().is_ok_and(|real| self.watcher.is_being_written(&real));
        let is_whole = stamp(path) == before && !is_open;
        is_whole.then(|| Cached { stamp: before, reading: parse_and_log(path, bytes), absent_since: None })
    }

    fn read(&mut self, is_still: bool) -> Option<Event> {
        let listing = match &self.listing {
            Ok(listing) => listing.clone(),
            Err(problem) => return Some(Event::Trouble(findings(std::slice::from_ref(problem)))),
        };
        let has_content = |stamp: &Stamp| stamp.is_some_and(|(_, length, _)| length > 0);
        let is_present = |path: &PathBuf| listing.get(path).is_some_and(|it| is_still || has_content(it));
        self.cache.retain(|path, cached| {
            cached.absent_since =
                (!is_present(path)).then(|| cached.absent_since.unwrap_or_else(Instant::now));
            cached.absent_since.is_none_or(|since| !is_still && since.elapsed() < LONGEST_ABSENCE)
        });
        for (path, stamp) in listing.iter().filter(|(path, _)| is_present(path)) {
            if self.cache.get(path).is_none_or(|cached| cached.stamp != *stamp) {
                let cached =
                    self.read_file(path).filter(|it| it.stamp == *stamp || has_content(&it.stamp))?;
                self.cache.insert(path.clone(), cached);
            }
        }
        let (present, absent): (Vec<_>, Vec<_>) =
            self.cache.values().partition(|it| it.absent_since.is_none());
        let mut reading = match present.is_empty() {
            true if is_still => read::empty_directory(&self.path),
            true => return None,
            false => Reading::merge(present.into_iter().map(|cached| cached.reading.clone())),
        };
        if !absent.is_empty() {
            // A resource may have moved to another file.
            let mut named: HashSet<_> = reading.entries.iter().map(|it| it.reference().clone()).collect();
            let kept = absent.into_iter().flat_map(|cached| &cached.reading.entries);
            reading.entries.extend(kept.filter(|it| named.insert(it.reference().clone())).cloned());
        }
        let notes = findings(&reading.problems);
        Some(match reading.is_whole() {
            true => Event::Whole { entries: reading.entries, position: None, notes },
            false => Event::Trouble(notes),
        })
    }

    pub fn share(&mut self, goal: &Goal) {
        for entry in self.cache.values_mut().flat_map(|cached| &mut cached.reading.entries) {
            if let Entry::Valid(own) = entry
                && let Some(held) = goal.document(&own.reference).filter(|held| held.same_as(own))
            {
                *own = held.clone();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_file_that_has_gone_or_is_empty_counts_only_once_the_others_are_still_or_much_later() {
        let directory = tempfile::tempdir().unwrap();
        let path = |name: &str| directory.path().join(name).with_extension("json");
        let write = |name, id| {
            fs::write(path(name), format!(r#"{{"resourceRef":"/accessControlLists/{id}"}}"#)).unwrap()
        };
        ["a", "b", "c", "d"].into_iter().for_each(|name| write(name, name));
        let mut files = Files::open(directory.path()).unwrap();
        let mut goal = |is_still| {
            files.look();
            let Some(Event::Whole { entries, .. }) = files.read(is_still) else { panic!("it is not whole") };
            assert!(entries.iter().all(|entry| entry.problems().is_empty()));
            String::from_iter(BTreeSet::from_iter(entries.iter().map(|entry| entry.reference().id.as_str())))
        };
        assert_eq!(goal(true), "abcd");
        fs::remove_file(path("a"))
            .and(fs::write(path("b"), ""))
            .and(fs::rename(path("c"), path("e")))
            .unwrap();
        write("d", "ff");
        assert_eq!(goal(false), "abcff");
        tokio::time::advance(LONGEST_ABSENCE).await;
        assert_eq!(goal(false), "cff");
        fs::remove_file(path("e")).unwrap();
        assert_eq!([goal(false), goal(true)], ["cff", "ff"]);
    }
}
