//! `NetworkControllerState`: the controller's own summary, and each node's.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use serde_json::{Value, json};
use southd_protocol::Kind;
use southd_protocol::diagnosis::{Answer, Inquiry};

use super::{ask, unfitting};
use crate::fabric::Shared;

pub async fn run(fabric: Shared) -> Value {
    let (own, nodes) = {
        let fabric = fabric.lock().await;
        let (goal, position) = (fabric.goal(), fabric.position());
        let counts =
            Kind::all().map(|kind| (kind.name(), goal.of_kind(kind).count())).filter(|(_, count)| *count > 0);
        let own = json!({
            "release": env!("CARGO_PKG_VERSION"),
            "store": position.store,
            "revision": position.revision,
            "resources": BTreeMap::from_iter(counts),
        });
        let nodes = Kind::all().filter(|kind| kind.is_node()).flat_map(|kind| goal.of_kind(kind));
        (own, Vec::from_iter(nodes.map(|it| it.reference.clone())))
    };
    let answers = join_all(nodes.iter().map(|node| ask(&fabric, node, Inquiry::State))).await;
    let states = nodes.iter().zip(answers).map(|(node, answer)| match answer {
        Ok(Answer::State { state }) => (node, state),
        other => (node, json!({"error": other.err().unwrap_or_else(|| unfitting(node))})),
    });
    json!({"controller": own, "nodes": BTreeMap::from_iter(states)})
}
