//! Tests with mutated messages from nodes. None may cause a panic, or make the controller send a line that the other
//! nodes cannot read.

use serde_json::{Value, json};
use southd_lab::fuzz::{self, Mutator};
use southd_protocol::channel::{Down, Facts};
use southd_protocol::status::{Report, ResourceReport};
use southd_protocol::{read, size};

use super::{Change, ControllerState, Observation, Outgoing};
use crate::store::{Embedded, Key, Store};

fn report(state: &ControllerState) -> Report {
    let resources = state.goal.documents().map(|document| ResourceReport {
        resource_ref: document.reference.clone(),
        properties: Observation::of(state.status(), document).finish(),
    });
    Report { node: None, revision: state.goal.revision(), resources: resources.collect() }
}

#[test]
fn mutated_messages_cause_no_panic_and_reach_others_only_as_sound_lines() {
    let directory = tempfile::tempdir().unwrap();
    let key = directory.path().join("key");
    Key::create(&key).unwrap();
    let (store, stored, _) = Embedded::open(directory.path()).unwrap();
    let mut state = ControllerState::new(Store::Embedded(store), Key::read(&key).unwrap());
    state.absorb(stored).unwrap();
    let mut goal = fuzz::goal().with_all_features();
    goal.set_nic("web2", "server", Value::Null).put("/servers/h2", json!({}));
    let documents = read::bytes(goal.to_json().as_bytes(), None).into_documents().unwrap();
    state.change(&Change { put: &documents, ..Change::default() }).map_err(|it| it.to_string()).unwrap();
    let nodes = ["/servers/h1", "/servers/h2", "/loadBalancerMuxes/m1", "/gateways/g1"];
    let sessions = nodes.map(|node| state.connect(&node.parse().unwrap(), Facts::default()));

    let (samples, mut random, mut taken) = (fuzz::node_messages(), fuzz::random(), 0);
    samples.iter().for_each(|sample| {
        drop(serde_json::from_value::<southd_protocol::channel::Up>(sample.clone()).unwrap())
    });
    let (mutator, rounds) = (Mutator::new(&samples), fuzz::rounds(3000));
    for round in 0..rounds {
        let text = mutator.text(&samples[random.usize(..samples.len())], &mut random);
        if let Ok(message) = serde_json::from_slice(&text) {
            state.incoming(&sessions[random.usize(..sessions.len())], message);
            taken += 1;
        }
        if round % 50 == 0 {
            state.tick();
            assert!(size::bytes(&report(&state)) > report(&state).to_string().len());
            for outgoing in sessions.iter().flat_map(|session| state.outgoing(session).unwrap()) {
                let lines = match outgoing {
                    Outgoing::Lines(lines) => lines,
                    Outgoing::Put(document) => Down::put_line(&document),
                };
                for line in lines.lines() {
                    if let Down::Put { resource } = serde_json::from_str(line).unwrap() {
                        read::named(resource, None).unwrap().into_result().unwrap();
                    }
                }
            }
        }
    }
    assert!((rounds / 5..rounds).contains(&taken), "{taken}");
}
