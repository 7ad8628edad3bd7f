//! The body and seeds of the fuzz target `saved_state`: the saved goal, and the saved meters.

use std::fs;
use std::path::Path;

use southd_protocol::channel::Position;
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::read::Entry;

use super::{FILE, Journal};
use crate::store::metering::{self, MeterStore};

fn journal(directory: &Path) -> Journal {
    Journal::new(directory, &"/servers/h1".parse().expect("a reference"))
}

/// Reads the input as each file, and says whether it is one of them. It writes in `directory`.
pub fn saved_state(input: &[u8], directory: &Path) -> bool {
    goal(input, directory) | meters(input, directory)
}

/// A goal that is read must be the same after it is saved and read again.
fn goal(input: &[u8], directory: &Path) -> bool {
    let (mut journal, mut validated) = (journal(directory), ValidatedGoal::default());
    let Ok(saved) = journal.replay(input) else { return false };
    validated.replace(saved.entries);
    journal.save(validated.goal(), &[], &saved.position).expect("it can be saved");
    let again = journal.load().expect("what was saved can be read").expect("the file is there");
    assert_eq!(
        (&again.position, again.entries.len()),
        (&saved.position, validated.goal().documents().count())
    );
    for entry in again.entries {
        let document = entry.into_result().expect("what was saved is valid");
        assert!(validated.goal().document(&document.reference).is_some_and(|held| held.same_as(&document)));
    }
    true
}

/// Reads the input as saved meters. A file that is not used must be renamed, and reported.
fn meters(input: &[u8], directory: &Path) -> bool {
    let [file, _, aside] = metering::FILES.map(|name| directory.join(name));
    fs::write(&file, input).expect("it can be written");
    let mut meter_store = MeterStore::load(directory);
    let is_used = file.exists();
    assert_eq!(meter_store.troubles().count(), usize::from(!is_used));
    assert!(is_used || fs::remove_file(aside).is_ok());
    meter_store.note(&[], 1_800_000_000);
    is_used
}

/// A saved goal of `entries`, from which one is then deleted. It writes in `directory`.
pub fn saved_goal(entries: Vec<Entry>, directory: &Path) -> Vec<u8> {
    let (mut journal, mut validated) = (journal(directory), ValidatedGoal::default());
    let fewer = entries.iter().rev().skip(1).cloned().collect();
    for (revision, entries) in [(1, entries), (2, fewer)] {
        let (changed, _) = validated.replace(entries);
        let position = Position { store: "s".into(), revision };
        journal.save(validated.goal(), &changed, &position).expect("it can be saved");
    }
    fs::read(directory.join(FILE)).expect("it has just been saved")
}
