//! Tests of the order in which changes and moves reach a node that is slow to apply them.

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_protocol::channel::{Facts, Up};
use southd_protocol::read;

use super::*;
use crate::state::{Change, ControllerState, Session};
use crate::store::{Embedded, Key, Store};

/// The host h1, which has been sent its snapshot, and has not said that it has applied it.
struct Rig {
    state: ControllerState,
    goal: southd_lab::Goal,
    session: Session,
    _directory: tempfile::TempDir,
}

impl Rig {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let key = directory.path().join("key");
        Key::create(&key).unwrap();
        let (store, stored, _) = Embedded::open(directory.path()).unwrap();
        let mut state = ControllerState::new(Store::Embedded(store), Key::read(&key).unwrap());
        state.absorb(stored).unwrap();
        let session = state.connect(&"/servers/h1".parse().unwrap(), Facts::default());
        let mut rig = Self { state, goal: southd_lab::GatewayLab::goal(), session, _directory: directory };
        rig.change(|goal| {
            goal.put("/servers/h2", json!({})).gateway("g2", 32);
            goal.acl("db", "Deny", &[""; 0]).nic("db", "h2", "red", &["10.1.1.5"]).attach_acl("db", "db");
            goal.tenant("blue", &[2]).l3("blue", "a", (0, 1), &[]);
            goal.set_connection("blue", "a", "gateway", link("/gateways/g1"))
        });
        assert_eq!(rig.sent().last().unwrap(), "commit 1");
        rig
    }

    fn change(&mut self, edit: impl FnOnce(&mut southd_lab::Goal) -> &mut southd_lab::Goal) {
        let put = read::bytes(edit(&mut self.goal).to_json().as_bytes(), None).into_documents().unwrap();
        self.state.change(&Change { put: &put, ..Change::default() }).unwrap();
    }

    fn add_nics(&mut self) {
        for name in ["x", "y"] {
            self.change(|goal| goal.nic(name, "h1", "red", &[&format!("10.1.1.{}", name.as_bytes()[0])]));
        }
    }

    fn outbox(&mut self) -> &mut Outbox {
        let node = self.state.sessions.nodes.get_mut(&self.session.node).unwrap();
        node.connection_mut().unwrap().outbox.as_mut().unwrap()
    }

    /// Each line as its type and its resource's identifier or its revision. No time has passed since the last commit.
    fn sent(&mut self) -> Vec<String> {
        self.outbox().committed.iter_mut().for_each(|(_, time)| *time += Duration::from_secs(3600));
        self.sent_by_now()
    }

    fn sent_by_now(&mut self) -> Vec<String> {
        let text = |outgoing| match outgoing {
            Outgoing::Lines(lines) => lines,
            Outgoing::Put(document) => Down::put_line(&document),
        };
        let lines: String = self.state.outgoing(&self.session).unwrap().into_iter().map(text).collect();
        let brief = |line: &str| {
            let message: Value = serde_json::from_str(line).unwrap();
            let path = message["resource"]["resourceRef"].as_str().or(message["resourceRef"].as_str());
            let detail =
                path.map_or(message["revision"].to_string(), |it| it.rsplit('/').next().unwrap().into());
            format!("{} {detail}", message["type"].as_str().unwrap())
        };
        lines.lines().map(brief).collect()
    }

    fn report_applied(&mut self, revision: u64) {
        let applied = Position { revision, ..self.state.goal.position().clone() };
        self.state.incoming(&self.session, Up::Status { applied, states: BTreeMap::new() });
    }
}

#[test]
fn changes_wait_for_a_slow_node_and_reach_it_as_one() {
    let mut rig = Rig::new();
    rig.add_nics();
    rig.change(|goal| goal.set_nic("x", "isPrimary", true));
    assert!(rig.sent().is_empty());
    rig.report_applied(1);
    assert_eq!(rig.sent(), ["put x", "put y", "commit 4"]);

    // One that never reports is not starved.
    rig.change(|goal| goal.set_nic("y", "isPrimary", true));
    assert!(rig.sent().is_empty() && rig.state.sessions.held_until(&rig.session).is_some());
    rig.outbox().committed = Some((4, Instant::now() - LONGEST_HOLD));
    assert_eq!(rig.sent_by_now(), ["put y", "commit 5"]);
}

#[test]
fn a_migration_and_a_failover_overtake_the_changes_that_wait() {
    let mut rig = Rig::new();
    rig.add_nics();
    rig.change(|goal| goal.set_nic("db", "server", link("/servers/h1")));
    let mut ahead = rig.sent();
    assert_eq!(ahead.pop().unwrap(), "commit 1");
    // The NIC and its ACL have one name.
    assert_eq!(ahead, ["put db", "put db"]);
    rig.change(|goal| goal.set_connection("blue", "a", "gateway", link("/gateways/g2")));
    assert_eq!(rig.sent(), ["put blue", "commit 1"]);
    rig.report_applied(1);
    let mut rest = rig.sent();
    rest.sort();
    assert_eq!(rest, ["commit 5", "delete h2", "put x", "put y"]);
}

#[test]
fn a_move_takes_along_the_changes_that_it_depends_on() {
    let mut rig = Rig::new();
    rig.change(|goal| goal.acl("subnet", "Deny", &[""; 0]));
    rig.change(|goal| goal.set_subnets("red", &[0], "accessControlList", link("/accessControlLists/subnet")));
    rig.change(|goal| goal.set_nic("db", "server", link("/servers/h1")));
    let mut sent = rig.sent();
    sent.sort();
    assert_eq!(sent, ["commit 4", "delete h2", "put db", "put db", "put red", "put subnet"]);
}

#[test]
fn health_is_sent_again_only_when_a_load_balancers_change_alters_the_need_for_it() {
    let mut rig = Rig::new();
    let internal = |goal: &mut southd_lab::Goal| _ = goal.internal_balancer("lb", "red", &["10.1.1.100"]);
    internal(&mut rig.goal);
    rig.change(|goal| goal.join("db", "lb"));
    let other = rig.state.connect(&"/servers/h2".parse().unwrap(), Facts::default());
    let result =
        json!({"resourceRef": "/loadBalancers/lb", "nic": "/networkInterfaces/db", "address": "10.1.1.5"});
    rig.state
        .incoming(&other, serde_json::from_value(json!({"type": "health", "backends": [result]})).unwrap());
    let sends_health = |rig: &mut Rig| {
        rig.report_applied(rig.state.goal.revision());
        let sent = rig.sent();
        assert!(sent.iter().any(|line| line.ends_with(" lb")), "{sent:?}");
        sent.iter().any(|line| line.starts_with("health"))
    };
    assert!(sends_health(&mut rig));
    rig.change(|goal| goal.forward("lb", 80, 80, json!({})));
    assert!(!sends_health(&mut rig));
    rig.change(|goal| goal.balancer("lb", &["203.0.113.77"]));
    assert!(sends_health(&mut rig), "only a MUX balances an external VIP, so the host's copy is withdrawn");
    internal(&mut rig.goal);
    rig.change(|goal| goal);
    assert!(sends_health(&mut rig));
}
