//! `NetworkControllerState`: the controller's own summary, and each node's.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use serde_json::{Value, json};
use southd_protocol::diagnosis::{Answer, Inquiry};
use southd_protocol::{Kind, ResourceRef};

use super::{ask, unfitting};
use crate::fabric::Shared;

pub async fn run(fabric: Shared) -> Value {
    let position = fabric.lock().await.position().clone();
    let (mut counts, mut nodes) = (BTreeMap::<_, usize>::new(), Vec::new());
    let count = |reference: ResourceRef| {
        *counts.entry(reference.kind.name()).or_default() += 1;
        nodes.extend(reference.kind.is_node().then_some(reference));
    };
    fabric.scan(Kind::all(), |_, it| it.reference.clone(), count).await;
    let own = json!({
        "release": env!("CARGO_PKG_VERSION"),
        "store": position.store,
        "revision": position.revision,
        "resources": counts,
    });
    let answers = join_all(nodes.iter().map(|node| ask(&fabric, node, Inquiry::State))).await;
    let states = nodes.iter().zip(answers).map(|(node, answer)| match answer {
        Ok(Answer::State { state }) => (node, state),
        other => (node, json!({"error": other.err().unwrap_or_else(|| unfitting(node))})),
    });
    json!({"controller": own, "nodes": BTreeMap::from_iter(states)})
}
