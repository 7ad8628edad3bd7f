//! Tests that the controllers of a fleet come to agree on changes that the store has refused.

use southd_protocol::read;
use southd_protocol::resources::Nic;

use super::*;
use crate::state::goal::Learned;
use crate::state::{Change, ControllerState};
use crate::store::{Batch, Embedded, Key, Store};

fn name(text: &str) -> ResourceRef {
    text.parse().unwrap()
}

/// Controllers that have read one store, in which the NIC `web` is on the first of three hosts.
fn fleet<const COUNT: usize>(directory: &tempfile::TempDir) -> [ControllerState; COUNT] {
    let key = directory.path().join("key");
    Key::create(&key).unwrap();
    let mut all = std::array::from_fn(|number| {
        let (store, stored, _) = Embedded::open(&directory.path().join(number.to_string())).unwrap();
        let mut state = ControllerState::new(Store::Embedded(store), Key::read(&key).unwrap());
        state.absorb(stored).unwrap();
        state
    });
    let mut goal = southd_lab::Goal::of_hosts(&[&[], &[], &[]]);
    goal.network("red", 5000, &["10.1.1.0/24"]).nic("web", "h1", "red", &["10.1.1.4"]);
    let put = read::bytes(goal.to_json().as_bytes(), None).into_documents().unwrap();
    all[0].change(&Change { put: &put, ..Change::default() }).unwrap();
    for number in 1..COUNT {
        let batch = stored(&all[0]);
        all[number].absorb(batch).unwrap();
    }
    all
}

fn stored(state: &ControllerState) -> Batch {
    state.snapshot().into_batch(&state.goal.key).unwrap()
}

/// Moves the NIC as if the store had refused the write.
fn move_to(state: &mut ControllerState, server: &str) {
    let (nic, learned) = (name("/networkInterfaces/web"), Learned::Server(name(server)));
    let moved = state.goal.document(&nic).unwrap().edited(|json| learned.write(json)).into_result().unwrap();
    let staged = state.goal.stage(vec![(moved, Some(learned))], &[]).unwrap();
    state.goal.keep_unstored(&staged);
}

fn announcement(state: &ControllerState) -> Announcement {
    state.goal.announcement(state.goal.unstored_references())
}

/// The NIC's host, and whether that is stored.
fn place(state: &ControllerState) -> (&str, bool) {
    let nic = state.goal.get::<Nic>(&name("/networkInterfaces/web")).unwrap();
    (nic.server.as_ref().unwrap().id.as_str(), !state.goal.has_unstored())
}

#[test]
fn two_controllers_that_move_one_nic_at_once_come_to_agree() {
    let directory = tempfile::tempdir().unwrap();
    let [mut one, mut other] = fleet(&directory);
    move_to(&mut one, "/servers/h2");
    move_to(&mut other, "/servers/h3");
    let [first, second, repeated] = [&one, &other, &other].map(announcement);
    other.adopt(first);
    one.adopt(second);
    assert!(place(&one) == place(&other) && place(&one).0 != "h1");

    move_to(&mut one, "/servers/h1");
    other.adopt(announcement(&one));
    other.adopt(repeated);
    assert_eq!(place(&other), ("h1", false));
}

#[test]
fn a_stored_change_to_the_same_resource_ends_an_unstored_one() {
    let directory = tempfile::tempdir().unwrap();
    let [mut one, mut other] = fleet(&directory);
    move_to(&mut one, "/servers/h2");
    one.absorb(stored(&other)).unwrap();
    assert_eq!(place(&one), ("h2", false), "reading the same store anew loses nothing");

    let late = announcement(&one);
    move_to(&mut other, "/servers/h3");
    other.retry_store();
    other.adopt(late);
    one.absorb(stored(&other)).unwrap();
    assert_eq!([place(&one), place(&other)], [("h3", true); 2]);
}

#[test]
fn a_move_to_a_server_that_another_controller_has_deleted_is_taken_back() {
    let directory = tempfile::tempdir().unwrap();
    let [mut one, mut other] = fleet(&directory);
    move_to(&mut one, "/servers/h2");
    other.change(&Change { delete: &[name("/servers/h2")], ..Change::default() }).unwrap();
    other.adopt(announcement(&one));
    one.absorb(stored(&other)).unwrap();
    assert_eq!([place(&one), place(&other)], [("h1", true); 2]);
    assert!(one.goal.learned(&name("/networkInterfaces/web")).is_none());
}
