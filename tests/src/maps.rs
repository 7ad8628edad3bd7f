//! Reading and emptying a node's pinned BPF maps, by bpftool.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::Value;

use crate::{Host, Outcome};

impl Host {
    /// The name and the path of each pinned map. During an upgrade a name appears twice, once for each layout.
    pub fn pins(&self) -> Vec<(String, PathBuf)> {
        let entries = self.directory("bpf").read_dir().expect("the pins").map(|entry| entry.expect("a pin"));
        let name = |file: &str| file.split('-').nth(1).expect("a map's name").to_owned();
        let mut pins: Vec<_> =
            entries.map(|it| (name(&it.file_name().to_string_lossy()), it.path())).collect();
        pins.sort();
        pins
    }

    pub fn pin(&self, map: &str) -> String {
        let pins = self.pins().into_iter().collect::<BTreeMap<_, _>>();
        pins.get(map).unwrap_or_else(|| panic!("{map} is not pinned")).display().to_string()
    }

    /// A map's entries. Each has its `key` as bytes, and `formatted` with the fields of the key and the value.
    pub fn entries(&self, map: &str) -> Vec<Value> {
        let dump = Outcome::of(self.command("bpftool").args(["-j", "map", "dump", "pinned", &self.pin(map)]));
        serde_json::from_str(&dump.stdout()).expect("a list of entries")
    }

    /// Deletes all entries of a map. An entry that the agent deletes first is no error.
    pub fn empty(&self, map: &str) {
        for entry in self.entries(map) {
            let key: Vec<_> =
                entry["key"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
            self.run(&format!("bpftool map delete pinned {} key {}", self.pin(map), key.join(" ")));
        }
    }
}
