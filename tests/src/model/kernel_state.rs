//! A listing of all that an agent has written to its kernel, for comparing one run with another.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::Host;

/// The maps that two runs need not agree on: those that the programs write, and the tables' random edition. The meters
/// are among them, as a subnet's meter stays for up to 10 s after the subnet has gone.
pub const VOLATILE: [&str; 24] = [
    "connections",
    "editions",
    "flows",
    "fragments",
    "half_open",
    "leases",
    "meters",
    "pieces",
    "probed",
    "records",
    "requests",
    "reserved_fragments",
    "reserved_half_open",
    "reserved_openings",
    "reserved_pieces",
    "reserved_probed",
    "reserved_sightings",
    "sessions",
    "shares",
    "sightings",
    "spare_openings",
    "totals",
    "usage",
    "vip_shards",
];
/// The maps of which the agent writes only the keys.
const COUNTERS: [&str; 5] = ["budgets", "counters", "hits", "next_hops", "vips"];

fn name_interfaces(value: &mut Value, names: &BTreeMap<u64, &str>) {
    for (key, inner) in value.as_object_mut().into_iter().flatten() {
        match inner.as_u64().filter(|_| key.ends_with("ifindex")).and_then(|index| names.get(&index)) {
            Some(name) => *inner = (*name).into(),
            None => name_interfaces(inner, names),
        }
    }
}

impl Host {
    /// The node's map entries, links, filters and tenants' routes, one to a line. Interfaces appear by name, as their
    /// indexes differ between runs.
    pub fn kernel_state(&self) -> BTreeSet<String> {
        let links: Vec<Value> = serde_json::from_str(&self.ip("-json link")).expect("JSON");
        let names: BTreeMap<_, _> =
            links.iter().filter_map(|it| it["ifindex"].as_u64().zip(it["ifname"].as_str())).collect();
        let mut lines = BTreeSet::new();
        for (map, _) in self.pins().into_iter().filter(|(map, _)| !VOLATILE.contains(&map.as_str())) {
            for mut entry in self.entries(&map).into_iter().map(|mut entry| entry["formatted"].take()) {
                assert!(entry.is_object(), "bpftool does not show the fields of {map}");
                name_interfaces(&mut entry, &names);
                let port =
                    entry["key"].as_u64().filter(|_| map == "ports").and_then(|index| names.get(&index));
                let key = port.map_or_else(|| entry["key"].to_string(), ToString::to_string);
                let value = if COUNTERS.contains(&map.as_str()) { &Value::Null } else { &entry["value"] };
                lines.insert(format!("{map} {key} {value}"));
            }
        }
        for link in &links {
            let name = link["ifname"].as_str().expect("a name");
            let filters =
                ["ingress", "egress"].map(|side| self.run(&format!("tc filter show dev {name} {side}")).out);
            let programs =
                filters.each_ref().map(|text| text.split(' ').find(|word| word.starts_with("southd:")));
            lines.insert(format!("link {name} {} {} {programs:?}", link["mtu"], link["xdp"]["mode"]));
        }
        for tenant in self.directory("run").join("netns").read_dir().into_iter().flatten().flatten() {
            for listing in ["-4 route", "-6 route", "-brief address show scope global"] {
                let text = self.run(&format!("nsenter --net={} ip {listing}", tenant.path().display())).out;
                let words = |line: &str| {
                    line.split_whitespace().filter(|word| !word.contains('@')).collect::<Vec<_>>().join(" ")
                };
                lines.extend(
                    text.lines().map(|line| format!("{} {}", tenant.file_name().display(), words(line))),
                );
            }
        }
        lines
    }
}
