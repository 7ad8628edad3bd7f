//! Fuzzes the messages of the channel between an agent and its controller.

use serde_json::{Value, json};

/// Feeds the input to both the agent and the controller. Each skips the types of message that are meant for the other.
pub fn body(input: &[u8]) -> bool {
    southd::channel(input) | crate::controller::with(|controller| controller.channel(input))
}

fn lines(messages: &[Value]) -> Vec<u8> {
    messages.iter().flat_map(|message| format!("{message}\n").into_bytes()).collect()
}

fn from_controller() -> Vec<Vec<u8>> {
    let commit = |revision: u8| json!({"type": "commit", "store": "s", "revision": revision});
    let snapshot = |resource| {
        lines(&[
            json!({"type": "welcome", "version": 1}),
            json!({"type": "snapshot"}),
            json!({"type": "put", "resource": resource}),
            commit(7),
            json!({"type": "delete", "resourceRef": "/servers/h2"}),
            commit(8),
        ])
    };
    let nic = "/networkInterfaces/a";
    let backend = json!({"resourceRef": "/loadBalancers/web", "nic": nic, "address": "10.1.1.4"});
    let others = lines(&[
        json!({"type": "health", "servers": {"/servers/h2": {"isLost": true, "backends": [backend]}}}),
        json!({"type": "flows", "nic": nic, "flows": "AAAA"}),
        json!({"type": "ask", "id": "1", "inquiry": {"kind": "send", "to": {"address": "10.1.1.4"}, "protocol": "Icmp"}}),
        json!({"type": "keepAlive"}),
        json!({"type": "refusal", "code": "Unknown", "message": "no"}),
    ]);
    crate::goal::resources().into_iter().map(snapshot).chain([others]).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (mut seeds, messages) = (from_controller(), southd_lab::fuzz::node_messages());
    seeds.extend(messages.chunks(1).map(lines).chain([lines(&messages)]));
    seeds
}
