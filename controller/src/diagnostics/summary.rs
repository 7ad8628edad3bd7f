//! The diagnostic `NetworkControllerState`: a summary of the controller's state, and of each node's.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use serde_json::{Value, json};
use southd_protocol::diagnosis::{Answer, Inquiry};
use southd_protocol::{Kind, ResourceRef};

use super::ask::{ask, wrong_answer};
use crate::shared::SharedState;

pub async fn run(shared: SharedState) -> Value {
    let position = shared.lock().await.goal.position().clone();
    let (mut counts, mut nodes) = (BTreeMap::<_, usize>::new(), Vec::new());
    let count = |reference: ResourceRef| {
        *counts.entry(reference.kind.name()).or_default() += 1;
        nodes.extend(reference.kind.is_node().then_some(reference));
    };
    shared.scan(Kind::all(), |_, it| it.reference.clone(), count).await;
    let own = json!({
        "release": env!("CARGO_PKG_VERSION"),
        "store": position.store,
        "revision": position.revision,
        "resources": counts,
    });
    let answers = join_all(nodes.iter().map(|node| ask(&shared, node, Inquiry::State))).await;
    let states = nodes.iter().zip(answers).map(|(node, answer)| match answer {
        Ok(Answer::State { state }) => (node, state),
        other => (node, json!({"error": other.err().unwrap_or_else(|| wrong_answer(node))})),
    });
    json!({"controller": own, "nodes": BTreeMap::from_iter(states)})
}
