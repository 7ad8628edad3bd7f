//! Fuzzes goal files: first the reader, and then validation, allocation and planning of what the reader accepts.

use std::sync::LazyLock;

use serde_json::Value;
use southd_plan::tenant::{GatewayNode, TenantPlan};
use southd_plan::{Facts, HostPlan, MuxPlan, Uplink};
use southd_protocol::goal::{Goal, ValidatedGoal};
use southd_protocol::read::{self, Entry};
use southd_protocol::resources::VirtualGateway;

/// The resources of a goal that uses nearly everything.
pub(crate) fn resources() -> Vec<Value> {
    southd_lab::fuzz::goal().with_all_features().0.into_values().collect()
}

pub(crate) fn entries() -> Vec<Entry> {
    static ENTRIES: LazyLock<Vec<Entry>> =
        LazyLock::new(|| read::bytes(Value::from(resources()).to_string().as_bytes(), None).entries);
    ENTRIES.clone()
}

/// Each resource of each file in examples/.
fn examples() -> impl Iterator<Item = Vec<u8>> {
    let files = ["demo.json", "fabric.json", "gateway.json", "guide.json"].map(southd_lab::example);
    let entries =
        files.into_iter().flat_map(|path| read::bytes(&std::fs::read(path).expect("a file"), None).entries);
    entries.map(|entry| entry.into_result().expect("a valid example").json.text().as_bytes().into())
}

/// Checks that a refusal has a one-line reason, and that a valid resource reads the same after it is saved or sent.
pub fn body(input: &[u8]) -> bool {
    let reading = read::bytes(input, None);
    for problem in reading.problems.iter().chain(reading.entries.iter().flat_map(Entry::problems)) {
        assert!(!problem.to_string().contains(char::is_control), "{problem:?}");
    }
    let mut has_valid = false;
    for entry in &reading.entries {
        match entry.clone().into_result() {
            Err(problems) => assert!(problems.iter().any(|problem| problem.is_error()), "{problems:?}"),
            Ok(document) => {
                let again = read::bytes(document.json.text().as_bytes(), None).into_documents();
                assert!(
                    matches!(again.as_deref(), Ok([it]) if it.same_as(&document)),
                    "{}",
                    document.json.text()
                );
                has_valid = true;
            }
        }
    }
    if has_valid {
        let mut validated = ValidatedGoal::default();
        validated.replace(entries());
        if !validated.amend(reading.entries, &[]).is_empty() {
            plan(validated.goal());
        }
        for problem in validated.refused().flat_map(|(_, problems)| problems) {
            assert!(!problem.to_string().contains(char::is_control), "{problem:?}");
        }
    }
    has_valid
}

/// The local facts of the node whose addresses end in `last`.
fn facts(last: u8) -> Facts {
    let addresses = [format!("192.0.2.{last}/24"), format!("2001:db8::{last}/64")];
    let addresses = addresses.iter().flat_map(|it| it.parse()).collect();
    let uplink =
        Uplink { ifindex: 99, mac: [2; 6], mtu: 1500, mbps: Some(1000), is_running: true, addresses };
    Facts {
        addresses: uplink.addresses.iter().map(|it| it.addr()).collect(),
        uplink: Some(uplink),
        tunnel_ifindex: Some(98),
        ..Facts::default()
    }
}

fn plan(goal: &Goal) {
    let [h1, m1, g1] =
        ["/servers/h1", "/loadBalancerMuxes/m1", "/gateways/g1"].map(|name| name.parse().expect("a node"));
    HostPlan::new(&h1, goal, &facts(11), &Default::default()).tables();
    MuxPlan::new(&m1, goal, &facts(21), &Default::default()).tables(true);
    let outside = GatewayNode { node: g1, external_name: "external".into(), external: facts(31).uplink };
    for (reference, tenant) in goal.all::<VirtualGateway>() {
        TenantPlan::new(reference, tenant, goal, &outside);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let resources = resources();
    let list = serde_json::json!({"value": resources[..2]}).to_string();
    let utf16 = format!("\u{feff}{list}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    resources.iter().map(|it| it.to_string().into()).chain(examples()).chain([list.into(), utf16]).collect()
}
