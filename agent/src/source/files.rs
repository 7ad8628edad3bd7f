//! A goal in watched files. Only a file that changed is read again.
//!
//! An empty file is a valid goal, and is also what a file looks like while it is rewritten in place.
//! So nothing is read until the files have been still for a moment, and their writers have closed them.
//! Files that never come to rest are read all the same, between two writes.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use southd_protocol::Problem;
use southd_protocol::goal::{Changed, Goal, Ledger};
use southd_protocol::read::{self, Entry, Reading};
use southd_protocol::status::{Finding, StateCode};
use tokio::time::{Instant, sleep_until};

use super::Event;
use super::watcher::Watcher;
use crate::Error;

const STILL: Duration = Duration::from_millis(50);
/// How many warnings of one sort are named. The rest are counted.
const NAMED: usize = 10;
/// How long a change waits for the files to be still, and how often they are tried after that.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const BETWEEN_WRITES: Duration = Duration::from_millis(5);

/// Differs if the file's content may: its inode, length, and times of modification and change.
type Stamp = Option<(u64, u64, [i64; 4])>;
type Listing = Result<BTreeMap<PathBuf, Stamp>, Problem>;

pub struct Files {
    path: PathBuf,
    watcher: Watcher,
    /// What the last look found.
    listing: Listing,
    has_writer: bool,
    /// When to read, if the listing has not been read.
    due: Option<Instant>,
    /// When the first change came that has not been read.
    behind_since: Instant,
    /// When a file was last found to have become empty.
    emptied_at: Instant,
    cache: BTreeMap<PathBuf, (Stamp, Reading)>,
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
pub fn follow_files(ledger: &mut Ledger, entries: Vec<Entry>, notes: &mut Vec<Finding>) -> Vec<Changed> {
    let mut update = ledger.update(entries);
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

/// Status does not show unknown properties, so the first few of each version of a file are logged.
fn read_and_log(path: &Path) -> Reading {
    let reading = read::watched_file(path);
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
            emptied_at: Instant::now(),
            cache: BTreeMap::new(),
        };
        files.look();
        Ok(files)
    }

    pub fn is_behind(&self) -> bool {
        self.due.is_some()
    }

    /// Says whether the files are as they were at the last look. If not, they are read once they are still.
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
            let is_emptied = |(path, stamp): (&PathBuf, &Stamp)| {
                let before = self.listing.as_ref().ok().and_then(|before| before.get(path));
                stamp.is_some_and(|(_, length, _)| length == 0) && before != Some(stamp)
            };
            if listing.iter().flatten().any(is_emptied) {
                self.emptied_at = Instant::now();
            }
            self.listing = listing;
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

    /// Gives the goal, unless a file may have been read in the middle of a write.
    fn try_to_read(&mut self) -> Option<Event> {
        let is_overdue = self.is_overdue();
        // A writer that holds a file open for long need not be watched so closely.
        self.due = Some(Instant::now() + if is_overdue && !self.has_writer { BETWEEN_WRITES } else { STILL });
        // A truncation can show before its event does, so a file that has just become empty must stay so for a moment.
        if !(self.look() || is_overdue) || self.has_writer || self.emptied_at.elapsed() < STILL {
            return None;
        }
        let (event, before) = (self.read(), self.listing.clone());
        if self.look() && !self.has_writer {
            self.due = None;
            return Some(event);
        }
        // A file that is as it was, or that a rename has since replaced, was read whole.
        let (before, after) = (before.ok()?, self.listing.as_ref().ok()?);
        let has_content =
            |path: &PathBuf| self.cache.get(path).is_some_and(|(_, reading)| !reading.entries.is_empty());
        let was_whole = |(path, stamp): (&PathBuf, &Stamp)| match (stamp, after.get(path)) {
            (Some(then), Some(Some(now))) => now == then || (now.0 != then.0 && has_content(path)),
            _ => false,
        };
        let is_usable = is_overdue && matches!(event, Event::Whole { .. }) && before.iter().all(was_whole);
        if is_usable {
            self.behind_since = Instant::now();
        }
        is_usable.then_some(event)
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

    fn read(&mut self) -> Event {
        let listing = match &self.listing {
            Ok(listing) => listing,
            Err(problem) => return Event::Trouble(findings(std::slice::from_ref(problem))),
        };
        self.cache.retain(|path, (stamp, _)| listing.get(path) == Some(stamp));
        for (path, stamp) in listing {
            self.cache.entry(path.clone()).or_insert_with(|| (*stamp, read_and_log(path)));
        }
        let reading = match listing.is_empty() {
            true => read::empty_directory(&self.path),
            false => Reading::merge(self.cache.values().map(|(_, reading)| reading.clone())),
        };
        let notes = findings(&reading.problems);
        if reading.is_whole() {
            Event::Whole { entries: reading.entries, position: None, notes }
        } else {
            Event::Trouble(notes)
        }
    }

    pub fn share(&mut self, goal: &Goal) {
        for entry in self.cache.values_mut().flat_map(|(_, reading)| &mut reading.entries) {
            if let Entry::Valid(own) = entry
                && let Some(held) = goal.document(&own.reference).filter(|held| held.same_as(own))
            {
                *own = held.clone();
            }
        }
    }
}
