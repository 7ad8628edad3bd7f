//! Fuzzes the readers of the files in an agent's state directory: the saved goal and the meters.

use serde_json::{Value, json};
use tempfile::TempDir;

thread_local! {
    static DIRECTORY: TempDir = TempDir::new().expect("a temporary directory");
}

pub fn body(input: &[u8]) -> bool {
    DIRECTORY.with(|directory| southd::saved_state(input, directory.path()))
}

/// Strips a file's checksums. The agent accepts a file that has none, so mutations of it reach the reader of resources.
fn without_checksums(file: &[u8]) -> Vec<u8> {
    let lines = serde_json::Deserializer::from_slice(file).into_iter::<Value>().flatten();
    let strip = |mut line: Value| {
        line.as_object_mut().map(|members| members.remove("crc32"));
        format!("{line}\n").into_bytes()
    };
    lines.flat_map(strip).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let saved = |entries| DIRECTORY.with(|directory| southd::saved_goal(entries, directory.path()));
    let meter = json!({"network": "/virtualNetworks/red", "subnet": "0", "billed": 9, "unbilled": 1});
    let meters = json!({"format": 1, "meters": {"01": meter, "02": meter}, "endedAt": {"01": 1_700_000_000}});
    let (entries, mut seeds) = (crate::goal::entries(), vec![meters.to_string().into_bytes()]);
    for file in entries.chunks(3).map(|some| saved(some.into())).chain([saved(entries.clone())]) {
        seeds.extend([without_checksums(&file), file]);
    }
    seeds
}
