//! Runs OVN with the same load as `convergence`, for comparison. It uses the dummy datapath, and its daemons speak over
//! Unix sockets in the lab.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::{Lab, Namespace, Outcome, Process, eventually};

use crate::convergence::{LOCAL, NETWORKS, NICS, OPEN, REST, RULES, allowed};
use crate::report::watch;

/// Each database's name, and its schema under /usr/share.
const SWITCH: [&str; 2] = ["Open_vSwitch", "openvswitch/vswitch"];
const NORTH: [&str; 2] = ["OVN_Northbound", "ovn/ovn-nb"];
const SOUTH: [&str; 2] = ["OVN_Southbound", "ovn/ovn-sb"];

pub struct Ovn {
    machine: Namespace,
    /// ovs-vswitchd and ovn-controller.
    node: RefCell<Vec<Process>>,
    changes: Cell<u16>,
}

fn mac(number: usize) -> String {
    format!("02:00:00:00:{:02x}:{:02x}", number >> 8, number & 0xff)
}

fn named(ids: impl Iterator<Item = String>) -> Value {
    json!(["set", ids.map(|id| json!(["named-uuid", id])).collect::<Value>()])
}

fn insert(table: &str, id: &str, row: Value) -> Value {
    json!({"op": "insert", "table": table, "uuid-name": id, "row": row})
}

/// Adds the row `id` to a column of the row that has this name.
fn add_to(table: &str, name: &str, column: &str, id: &str) -> Value {
    let added = named([id.to_owned()].into_iter());
    json!({"op": "mutate", "table": table, "where": [["name", "==", name]], "mutations": [[column, "insert", added]]})
}

fn port(name: &str, number: usize, last: usize) -> Value {
    let addresses = format!("{} 10.1.1.{last}", mac(number));
    insert(
        "Logical_Switch_Port",
        name,
        json!({"name": name, "addresses": addresses, "port_security": addresses}),
    )
}

/// A switch, its ports, and a port group with its rules.
fn network(number: usize) -> Vec<Value> {
    let nics = || (number * NICS..).take(NICS);
    let mut rows: Vec<_> = nics().map(|nic| port(&format!("v{nic}"), nic, 4 + nic % NICS)).collect();
    let tests = allowed(number).map(|(source, port)| format!("ip4.src == {source} && tcp.dst == {port}"));
    let rules =
        tests.chain([format!("udp.dst == {OPEN}")]).map(|test| ("to-lport", 2000, "allow-related", test));
    let defaults =
        [("to-lport", 1000, "drop", "ip".into()), ("from-lport", 1000, "allow-related", "ip".into())];
    for (index, (direction, priority, action, test)) in rules.chain(defaults).enumerate() {
        let (name, side) =
            (format!("r{number}_{index}"), if direction == "to-lport" { "outport" } else { "inport" });
        let test = format!("{side} == @n{number} && {test}");
        let row = json!({"name": name, "direction": direction, "priority": priority, "action": action, "match": test});
        rows.push(insert("ACL", &name, row));
    }
    let (name, ports) = (format!("n{number}"), named(nics().map(|nic| format!("v{nic}"))));
    let acls = named((0..RULES + 2).map(|index| format!("r{number}_{index}")));
    rows.push(insert("Logical_Switch", &name, json!({"name": name, "ports": ports})));
    rows.push(insert(
        "Port_Group",
        &format!("g{number}"),
        json!({"name": name, "ports": ports, "acls": acls}),
    ));
    rows
}

impl Ovn {
    /// With its interfaces, and no goal.
    pub fn new() -> Self {
        let ovn =
            Self { machine: Lab::new().namespace("ovn"), node: RefCell::default(), changes: Cell::new(0) };
        for [name, schema] in [SWITCH, NORTH, SOUTH] {
            ovn.run(&format!("ovsdb-tool create {name}.db /usr/share/{schema}.ovsschema"));
            ovn.spawn(&format!("ovsdb-server {name}.db --remote=p{}", ovn.socket(name)));
            eventually("a database answers", || ovn.machine.lab.path(name).exists());
        }
        let [north, south] = [NORTH, SOUTH].map(|[name, _]| ovn.socket(name));
        ovn.spawn(&format!("ovn-northd --ovnnb-db={north} --ovnsb-db={south}"));
        let settings = [
            "system-id=h1",
            &format!("ovn-remote={south}"),
            "ovn-encap-type=geneve",
            "ovn-encap-ip=192.0.2.11",
            "ovn-bridge-datapath-type=dummy",
        ];
        ovn.vsctl(&format!("init -- set Open_vSwitch . external_ids:{}", settings.join(" external_ids:")));
        ovn.vsctl("add-br br-int -- set Bridge br-int datapath_type=dummy fail-mode=secure other-config:disable-in-band=true");
        let local = (0..NETWORKS * NICS).filter(|nic| nic % NICS < LOCAL);
        ovn.add_interfaces(local.map(|nic| format!("v{nic}")));
        ovn.start_node();
        ovn.await_rest();
        ovn
    }

    /// From the transaction of the whole goal until every local interface is installed.
    pub fn load(&self) -> Duration {
        let (rows, started) = (Vec::from_iter((0..NETWORKS).flat_map(network)), Instant::now());
        self.transact(NORTH, rows);
        self.await_ports();
        started.elapsed()
    }

    /// Does what the other host's ovn-controller would.
    pub fn bind_remote_ports(&self) {
        let select = json!({"op": "select", "table": "Port_Binding", "where": [["chassis", "==", ["set", []]]], "columns": ["_uuid"]});
        let unbound = self.transact(SOUTH, [select])[0]["rows"].take();
        let unbound = unbound.as_array().expect("rows");
        assert_eq!(unbound.len(), NETWORKS * (NICS - LOCAL));
        let row = json!({"chassis": ["named-uuid", "h2"], "up": true});
        let bind = |port: &Value| json!({"op": "update", "table": "Port_Binding", "where": [["_uuid", "==", port["_uuid"]]], "row": row});
        let host = [
            insert("Encap", "tunnel", json!({"type": "geneve", "ip": "192.0.2.12", "chassis_name": "h2"})),
            insert("Chassis", "h2", json!({"name": "h2", "encaps": ["named-uuid", "tunnel"]})),
        ];
        self.transact(SOUTH, host.into_iter().chain(unbound.iter().map(bind)));
        self.await_rest();
    }

    fn socket(&self, name: &str) -> String {
        format!("unix:{}", self.machine.lab.path(name).display())
    }

    fn command(&self, line: &str) -> Command {
        let (mut words, directory) = (line.split_whitespace(), self.machine.lab.path(""));
        let mut command = self.machine.command(words.next().expect("a program"));
        for name in ["OVS_RUNDIR", "OVN_RUNDIR", "OVS_SYSCONFDIR", "OVN_SYSCONFDIR"] {
            command.env(name, &directory);
        }
        command.arg("-vsyslog:off").args(words).current_dir(directory);
        command
    }

    fn run(&self, line: &str) -> String {
        Outcome::of(&mut self.command(line)).stdout()
    }

    fn spawn(&self, line: &str) -> Process {
        self.machine
            .spawn(&mut self.command(line), &format!("{}.out", line.split(' ').next().unwrap_or_default()))
    }

    fn vsctl(&self, words: &str) {
        self.run(&format!("ovs-vsctl --db={} --no-wait {words}", self.socket(SWITCH[0])));
    }

    fn add_interfaces(&self, names: impl Iterator<Item = String>) {
        let add = |name| {
            format!(
                " -- add-port br-int {name} -- set Interface {name} type=dummy external_ids:iface-id={name}"
            )
        };
        self.vsctl(&names.map(add).collect::<String>());
    }

    /// Gives each operation's result. `ovn-nbctl` would first read the whole database.
    fn transact(&self, [database, _]: [&str; 2], operations: impl IntoIterator<Item = Value>) -> Value {
        let mut stream = UnixStream::connect(self.machine.lab.path(database)).expect("a database");
        let params: Value = [json!(database)].into_iter().chain(operations).collect();
        let request = json!({"id": 0, "method": "transact", "params": params}).to_string();
        stream.write_all(request.as_bytes()).expect("a database");
        let mut answers = serde_json::Deserializer::from_reader(BufReader::new(stream)).into_iter::<Value>();
        let results = answers.next().expect("an answer").expect("JSON")["result"].take();
        let failure = results.as_array().expect("results").iter().find(|result| !result["error"].is_null());
        assert_eq!(failure, None);
        results
    }

    /// From the start of the node's daemons until they have marked every local interface as installed.
    pub fn start_cold(&self) -> Duration {
        self.node.take().into_iter().for_each(|daemon| _ = daemon.stop(Signal::SIGKILL));
        let marks = json!([["external_ids", "delete", ["set", ["ovn-installed", "ovn-installed-ts"]]]]);
        self.transact(
            SWITCH,
            [json!({"op": "mutate", "table": "Interface", "where": [], "mutations": marks})],
        );
        let started = Instant::now();
        self.start_node();
        self.await_ports();
        let time = started.elapsed();
        self.await_rest();
        time
    }

    fn start_node(&self) {
        let daemons = [
            "ovs-vswitchd --enable-dummy=override --disable-system --disable-system-route",
            "ovn-controller",
        ];
        self.node.replace(
            daemons.map(|daemon| self.spawn(&format!("{daemon} {}", self.socket(SWITCH[0])))).into(),
        );
    }

    fn await_ports(&self) {
        let marked = json!([["external_ids", "includes", ["map", [["ovn-installed", "true"]]]]]);
        let select = json!({"op": "select", "table": "Interface", "where": marked, "columns": ["name"]});
        watch("OVN has installed its ports", Duration::from_millis(20), || {
            self.transact(SWITCH, [select.clone()])[0]["rows"].as_array().map(Vec::len)
                == Some(NETWORKS * LOCAL)
        });
    }

    /// Its daemons go on working after the flows are in, and would slow down the next measurement.
    fn await_rest(&self) {
        self.run(&format!("ovn-nbctl --db={} --wait=sb sync", self.socket(NORTH[0])));
        let ticks = || self.node.borrow().iter().map(Process::ticks).sum::<u64>();
        eventually("OVN rests", || {
            let before = ticks();
            std::thread::sleep(REST);
            ticks() <= before + 1
        });
    }

    /// From a transaction until the switch has a new flow with `sign` in it.
    fn until_installed(&self, change: &[Value], sign: &str) -> Duration {
        let monitor = self.spawn("ovs-ofctl monitor br-int watch:!initial,!delete,!modify,!actions");
        self.await_rest();
        let mut events = File::open(self.machine.lab.path("ovs-ofctl.out")).expect("the monitor's output");
        events.seek(SeekFrom::End(0)).expect("the monitor's output");
        let (mut text, started) = (String::new(), Instant::now());
        self.transact(NORTH, change.to_vec());
        watch("OVN has installed a flow", Duration::from_millis(1), || {
            events.read_to_string(&mut text).is_ok() && text.contains(sign)
        });
        let time = started.elapsed();
        monitor.stop(Signal::SIGKILL);
        self.await_rest();
        time
    }

    fn next_change(&self) -> usize {
        self.changes.replace(self.changes.get() + 1).into()
    }

    pub fn change_rule(&self) -> Duration {
        let port = 30_000 + self.next_change();
        let row = json!({"match": format!("outport == @n0 && udp.dst == {port}")});
        let update = json!({"op": "update", "table": "ACL", "where": [["name", "==", "r0_0"]], "row": row});
        self.until_installed(&[update], &format!("tp_dst={port}"))
    }

    /// Its interface is there beforehand.
    pub fn add_port(&self) -> Duration {
        let number = NETWORKS * NICS + self.next_change();
        let name = format!("v{number}");
        self.add_interfaces([name.clone()].into_iter());
        let change = [
            port(&name, number, 204 + number % 50),
            add_to("Logical_Switch", "n0", "ports", &name),
            add_to("Port_Group", "n0", "ports", &name),
        ];
        self.until_installed(&change, &format!("dl_dst={}", mac(number)))
    }

    /// MiB of the node's two daemons.
    pub fn resident(&self) -> f64 {
        self.node.borrow().iter().map(|daemon| daemon.kibibytes("VmRSS")).sum::<u64>() as f64 / 1024.0
    }
}
