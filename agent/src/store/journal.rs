//! The journal: the last good goal on disk, which the agent uses after a restart until its source gives one.
//!
//! The file is a header line, followed by the controller channel's own messages. A change is appended, and ends in a
//! `commit` line with a checksum, so a half-written change is never read. When the changes outweigh the goal, a new
//! file is written and renamed over the old.

#[cfg(feature = "fuzzing")]
pub mod fuzzing;

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};
use southd_protocol::channel::{Down, Position, line};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::read::{self, Entry};
use southd_protocol::{ReferenceError, ResourceRef, limits};

use super::files::remove_if_there;
use crate::Error;

const FORMAT: u32 = 1;
const FILE: &str = "goal.jsonl";
const NEXT: &str = "goal.jsonl.new";
const SET_ASIDE: &str = "goal.jsonl.unreadable";
const SLACK_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    #[serde(default)]
    node: String,
}

/// A `commit` line: the channel's message, and a checksum.
#[derive(Serialize, Deserialize)]
struct CommitLine<T> {
    #[serde(flatten)]
    commit: T,
    /// The CRC of the lines since the last commit or the file's start, followed by the line `[STORE,REVISION]`.
    crc32: Option<u32>,
}

fn checksum(mut lines: Hasher, position: &Position) -> u32 {
    lines.update(line(&(&position.store, position.revision)).as_bytes());
    lines.finalize()
}

pub struct Saved {
    pub entries: Vec<Entry>,
    pub position: Position,
}

pub struct Journal {
    directory: PathBuf,
    node: ResourceRef,
    /// A file that is known to end in a commit, and the length at which to start a new one.
    open: Option<(File, u64)>,
}

impl Journal {
    pub fn new(directory: &Path, node: &ResourceRef) -> Self {
        Self { directory: directory.to_owned(), node: node.clone(), open: None }
    }

    /// Reads the saved goal. A file that cannot be read is renamed, and the error says so.
    pub fn load(&self) -> Result<Option<Saved>, String> {
        let (path, aside) = (self.directory.join(FILE), self.directory.join(SET_ASIDE));
        match File::open(&path).and_then(|file| self.replay(BufReader::new(file))) {
            Ok(saved) => Ok(Some(saved)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => {
                // If this fails, so will the next save, which says why.
                let _ = fs::rename(&path, &aside);
                Err(format!(
                    "the saved goal was not used: {error}; it is now {aside:?}, which you may delete"
                ))
            }
        }
    }

    pub fn has_set_aside(&self) -> bool {
        self.directory.join(SET_ASIDE).exists()
    }

    fn replay(&self, mut file: impl BufRead) -> io::Result<Saved> {
        let mut next_line = || -> io::Result<Option<Vec<u8>>> {
            let mut line = Vec::new();
            file.by_ref().take(limits::MESSAGE_BYTES as u64).read_until(b'\n', &mut line)?;
            match line.last() {
                Some(b'\n') => Ok(Some(line)),
                _ if line.len() < limits::MESSAGE_BYTES => Ok(None),
                _ => Err(io::Error::other("it has a line that is too long")),
            }
        };
        let (first, mut sum) = (next_line()?.unwrap_or_default(), Hasher::new());
        let header: Header = serde_json::from_slice(&first)?;
        sum.update(&first);
        if header.format != FORMAT {
            return Err(io::Error::other(format!(
                "it has format {}, and this release reads {FORMAT}",
                header.format
            )));
        }
        if header.node.parse().as_ref() != Ok(&self.node) {
            return Err(io::Error::other(format!("it is the goal of {:?}", header.node)));
        }
        let (mut goal, mut pending, mut position) = (BTreeMap::new(), Vec::new(), None);
        // A crash can leave anything after the last commit. Before one, it is damage.
        let (mut damage, mut has_checksums) = (None, None);
        while let Some(line) = next_line()? {
            match serde_json::from_slice(&line) {
                Ok(Down::Put { resource }) => match read::stored(resource) {
                    Ok(entry) => pending.push((entry.reference().clone(), Some(entry))),
                    Err(problem) if problem.is_error() => damage = Some(problem.to_string()),
                    // A newer release has more types.
                    Err(_) => {}
                },
                Ok(Down::Delete { resource_ref }) => match resource_ref.parse() {
                    Ok(reference) => pending.push((reference, None)),
                    Err(ReferenceError::UnknownKind { .. }) => {}
                    Err(error) => damage = Some(format!("a reference {error}")),
                },
                Ok(Down::Commit(reached)) => {
                    let (saved, found) = (
                        serde_json::from_slice::<CommitLine<Position>>(&line)?.crc32,
                        std::mem::take(&mut sum),
                    );
                    // A file is written by one release, so all of its commits have one or none has.
                    if *has_checksums.get_or_insert(saved.is_some()) != saved.is_some()
                        || saved.is_some_and(|saved| saved != checksum(found, &reached))
                    {
                        damage.get_or_insert_with(|| {
                            format!("revision {} has a wrong checksum", reached.revision)
                        });
                    }
                    if let Some(damage) = damage {
                        return Err(io::Error::other(format!("it is damaged: {damage}")));
                    }
                    goal.extend(pending.drain(..));
                    position = Some(reached);
                    continue;
                }
                Ok(_) => damage = Some("it has an unknown record".into()),
                Err(error) => damage = Some(error.to_string()),
            }
            sum.update(&line);
        }
        let position = position.ok_or_else(|| io::Error::other("it is cut off"))?;
        Ok(Saved { entries: goal.into_values().flatten().collect(), position })
    }

    /// Saves `goal`, which `changed` led to. After an error, the disk still holds the previous goal, whole.
    pub fn save(&mut self, goal: &Goal, changed: &[Changed], position: &Position) -> Result<(), Error> {
        let saved = match self.open.take() {
            Some((file, limit)) => append(file, limit, changed, position),
            None => self.rewrite(goal, position),
        };
        self.open = saved.map_err(Error::file("save the goal in", &self.directory))?;
        Ok(())
    }

    fn rewrite(&self, goal: &Goal, position: &Position) -> io::Result<Option<(File, u64)>> {
        let next = self.directory.join(NEXT);
        let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&next)?;
        let header = line(&Header { format: FORMAT, node: self.node.path() });
        let lines =
            [header].into_iter().chain(goal.documents().map(|document| Down::exact_put_line(document)));
        let length = commit(&mut file, lines, position).inspect_err(|_| drop(fs::remove_file(&next)))?;
        fs::rename(&next, self.directory.join(FILE))?;
        File::open(&self.directory)?.sync_all()?;
        Ok(Some((file, 2 * length + SLACK_BYTES)))
    }
}

fn append(
    mut file: File,
    limit: u64,
    changed: &[Changed],
    position: &Position,
) -> io::Result<Option<(File, u64)>> {
    let lines = changed.iter().map(|change| match &change.after {
        Some(document) => Down::exact_put_line(document),
        None => line(&Down::Delete { resource_ref: change.reference.path() }),
    });
    Ok((commit(&mut file, lines, position)? < limit).then_some((file, limit)))
}

/// Writes lines and their commit durably, and returns the file's length.
fn commit(file: &mut File, lines: impl Iterator<Item = String>, position: &Position) -> io::Result<u64> {
    let (mut buffered, mut sum) = (BufWriter::new(&*file), Hasher::new());
    for line in lines {
        sum.update(line.as_bytes());
        buffered.write_all(line.as_bytes())?;
    }
    let commit_line =
        CommitLine { commit: Down::Commit(position.clone()), crc32: Some(checksum(sum, position)) };
    buffered.write_all(line(&commit_line).as_bytes())?;
    buffered.into_inner()?.sync_data()?;
    file.stream_position()
}

/// Reads the goal that is saved in `directory`, of whichever node. Unlike `Journal::load`, it changes nothing there.
pub fn saved_goal(directory: &Path) -> io::Result<Option<Saved>> {
    let mut file = match File::open(directory.join(FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => BufReader::new(file?),
    };
    let mut first = Vec::new();
    file.by_ref().take(limits::MESSAGE_BYTES as u64).read_until(b'\n', &mut first)?;
    let node = serde_json::from_slice::<Header>(&first)?.node.parse().map_err(io::Error::other)?;
    file.rewind()?;
    Journal::new(directory, &node).replay(file).map(Some)
}

pub fn remove(directory: &Path) -> Result<(), Error> {
    [FILE, NEXT, SET_ASIDE].iter().try_for_each(|name| remove_if_there(&directory.join(name)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use southd_protocol::goal::ValidatedGoal;

    use super::*;

    /// Saves three revisions: ACL a, ACLs a and b, then ACL b.
    fn written(directory: &Path) -> Journal {
        let (mut journal, mut validated) =
            (Journal::new(directory, &"/servers/h1".parse().unwrap()), ValidatedGoal::default());
        for (revision, ids) in (1..).zip(["a", "ab", "b"]) {
            let acl =
                |id| read::named(json!({"resourceRef": format!("/accessControlLists/{id}")}), None).unwrap();
            let (changed, _) = validated.replace(ids.chars().map(acl).collect());
            journal.save(validated.goal(), &changed, &Position { store: "s".into(), revision }).unwrap();
        }
        journal
    }

    fn summary(saved: Saved) -> (u64, String) {
        (saved.position.revision, saved.entries.iter().map(|entry| entry.reference().id.as_str()).collect())
    }

    #[test]
    fn an_append_that_is_cut_anywhere_leaves_a_whole_goal() {
        let directory = tempfile::tempdir().unwrap();
        let journal = written(directory.path());
        let bytes = fs::read(directory.path().join(FILE)).unwrap();
        let mut seen: Vec<_> =
            (0..=bytes.len()).map(|end| journal.replay(&bytes[..end]).ok().map(summary)).collect();
        seen.dedup();
        assert_eq!(seen, [None, Some((1, "a".into())), Some((2, "ab".into())), Some((3, "b".into()))]);
    }

    #[test]
    fn a_damaged_newer_or_foreign_file_is_set_aside() {
        for (from, to, cause) in [
            ("\"put\"", "\"pu", "damaged"),
            ("\"format\":1", "\"format\":2", "format 2"),
            ("/h1", "/h2", "/servers/h2"),
            ("Lists/b", "Lists/c", "revision 2 has a wrong checksum"),
        ] {
            let directory = tempfile::tempdir().unwrap();
            let (journal, path) = (written(directory.path()), directory.path().join(FILE));
            fs::write(&path, fs::read_to_string(&path).unwrap().replacen(from, to, 1)).unwrap();
            assert!(journal.load().err().unwrap().contains(cause));
            assert!(directory.path().join(SET_ASIDE).exists());
            assert!(journal.load().unwrap().is_none());
        }
    }

    #[test]
    fn a_mutated_file_is_refused_or_gives_a_goal_that_was_saved() {
        let directory = tempfile::tempdir().unwrap();
        let (journal, mut random) = (written(directory.path()), southd_lab::fuzz::random());
        let bytes = fs::read(directory.path().join(FILE)).unwrap();
        let read = (0..southd_lab::fuzz::rounds(5000)).filter_map(|_| {
            let mut bytes = bytes.clone();
            southd_lab::fuzz::mutate(&mut bytes, &mut random);
            // A first commit with no checksum is taken for an older release's.
            let first = bytes
                .split(|byte| *byte == b'\n')
                .find(|line| line.windows(8).any(|word| word == b"\"commit\""))?;
            serde_json::from_slice::<CommitLine<Position>>(first).ok()?.crc32?;
            journal.replay(&bytes[..]).ok().map(summary)
        });
        let saved = [(1, "a"), (2, "ab"), (3, "b")].map(|(revision, ids)| (revision, ids.into()));
        assert_eq!(std::collections::BTreeSet::from_iter(read), saved.into());
    }

    #[test]
    fn format_1_opens() {
        let file = r#"{"format":1,"node":"/servers/h1"}
{"type":"put","resource":{"resourceRef":"/servers/h1"}}
{"type":"put","resource":{"resourceRef":"/servers/h2"}}
{"type":"commit","store":"s","revision":4}
{"type":"delete","resourceRef":"/servers/h2"}
{"type":"commit","store":"s","revision":7}
"#;
        let journal = Journal::new(Path::new(""), &"/servers/h1".parse().unwrap());
        assert_eq!(summary(journal.replay(file.as_bytes()).unwrap()), (7, "h1".into()));
    }
}
