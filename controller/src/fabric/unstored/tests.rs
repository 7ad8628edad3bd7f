use southd_protocol::read;
use southd_protocol::resources::Nic;

use super::*;
use crate::fabric::Change;
use crate::store::{Batch, Embedded, Key, Store};

fn name(text: &str) -> ResourceRef {
    text.parse().unwrap()
}

/// Controllers that have read one store, in which the NIC `web` is on the first of three hosts.
fn fleet<const COUNT: usize>(directory: &tempfile::TempDir) -> [Fabric; COUNT] {
    let key = directory.path().join("key");
    Key::create(&key).unwrap();
    let mut all = std::array::from_fn(|number| {
        let (store, stored, _) = Embedded::open(&directory.path().join(number.to_string())).unwrap();
        let mut fabric = Fabric::new(Store::Embedded(store), Key::read(&key).unwrap());
        fabric.absorb(stored).unwrap();
        fabric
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

fn stored(fabric: &Fabric) -> Batch {
    fabric.snapshot().into_batch(&fabric.key).unwrap()
}

/// As if the store had refused it.
fn move_to(fabric: &mut Fabric, server: &str) {
    let (nic, learned) = (name("/networkInterfaces/web"), Learned::Server(name(server)));
    let moved = fabric.goal.document(&nic).unwrap().edited(|json| learned.write(json)).into_result().unwrap();
    let changed = fabric.goal.impose(vec![(nic.clone(), Some(moved))]);
    fabric.defer(&changed, HashMap::from([(nic, Some(learned))]));
}

fn announcement(fabric: &Fabric) -> Announcement {
    fabric.announcement(fabric.unstored.references())
}

/// The NIC's host, and whether that is stored.
fn place(fabric: &Fabric) -> (&str, bool) {
    let nic = fabric.goal.get::<Nic>(&name("/networkInterfaces/web")).unwrap();
    (nic.server.as_ref().unwrap().id.as_str(), fabric.unstored.is_empty())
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
    other.tend_store();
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
    assert!(one.learned(&name("/networkInterfaces/web")).is_none());
}
