//! Goals that are large in one respect, for tests and benchmarks of scale.

use serde_json::json;

use crate::Goal;

impl Goal {
    /// A goal with the load balancer `big`, whose rules are named from 1000 on. Its back ends `nic-0` and so on are on
    /// h1 and h2.
    pub fn large_balancer(rules: u16, backends: usize) -> Self {
        let mut goal = Self::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("red", 5000, &["10.1.0.0/16"])
            .balancer("big", &["203.0.113.10"])
            .mux("m1", "192.0.2.21");
        goal.child("big", "probes", "up", json!({"protocol": "Tcp", "port": 80}));
        for port in 1000..1000 + rules {
            goal.forward("big", port, port, json!({"probe": "up"}));
        }
        for number in 0..backends {
            let (nic, address) =
                (format!("nic-{number}"), format!("10.1.{}.{}", 1 + number / 250, 1 + number % 250));
            goal.nic(&nic, ["h1", "h2"][number % 2], "red", &[&address]).join(&nic, "big");
        }
        goal
    }
}
