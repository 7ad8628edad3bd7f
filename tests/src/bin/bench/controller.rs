//! Measures the controller with 1,000 simulated agents and 100,000 NICs, all on one namespace's loopback.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::{Api, Controller, Etcd, FakeAgent, Goal, Lab, TIMEOUT};

const HOSTS: usize = 1000;
/// On each host, and in each network.
const NICS: usize = 100;
const PUTS: usize = 500;
/// Each agent sends the counters of all its NICs this often, as a real one does when all are busy.
const COUNTER_PERIOD: Duration = Duration::from_secs(10);
/// Each with `In` and with `Out`.
const COUNTERS: [&str; 9] = [
    "TotalPackets",
    "TotalBytes",
    "DropPackets",
    "DropAclPackets",
    "DropNoRuleMatchPackets",
    "DropForwardingPackets",
    "TcpSynPackets",
    "TcpFinPackets",
    "TcpResetPackets",
];

/// The network `n` has its NICs on the `span` hosts from `n` on, so each host carries `span` networks.
fn host_of(nic: usize, span: usize) -> usize {
    (nic / NICS + nic % NICS % span) % HOSTS
}

fn nic(number: usize, span: usize) -> Value {
    let subnet = link(&format!("/virtualNetworks/net-{}/subnets/0", number / NICS));
    let ip = json!({"privateIPAddress": format!("10.1.1.{}", 4 + number % NICS), "subnet": subnet});
    let server = link(&format!("/servers/host-{}", host_of(number, span)));
    json!({"server": server, "ipConfigurations": [{"resourceId": "0", "properties": ip}]})
}

fn goal(span: usize) -> Goal {
    let mut goal = Goal::of_hosts(&[]);
    for number in 0..HOSTS {
        let addresses = [json!({"ipAddress": format!("198.18.{}.{}", number / 250, 1 + number % 250)})];
        let uplink = json!({"resourceId": "uplink", "properties": {"ipConfiguration": addresses}});
        goal.put(&format!("/servers/host-{number}"), json!({"networkInterfaces": [uplink]}));
        goal.network(&format!("net-{number}"), 5000 + number, &["10.1.1.0/24"]);
    }
    (0..HOSTS * NICS)
        .for_each(|number| _ = goal.put(&format!("/networkInterfaces/nic-{number}"), nic(number, span)));
    goal
}

struct Agent {
    node: String,
    tls_dir: PathBuf,
    nics: Vec<String>,
    number: usize,
}

impl Agent {
    /// Dials as the real one does, and tells `commits` when each commit comes and whether it ends a snapshot.
    fn run(&self, controllers: &[SocketAddr], commits: &Sender<(Instant, bool)>, stop: &AtomicBool) {
        for address in controllers.iter().cycle().skip(self.number).take_while(|_| !stop.load(Relaxed)) {
            let _ = FakeAgent::connect(*address, &self.tls_dir, &self.node)
                .and_then(|it| self.follow(it, commits));
            std::thread::sleep(Duration::from_millis(250 + self.number as u64 % 250));
        }
    }

    fn follow(&self, mut puppet: FakeAgent, commits: &Sender<(Instant, bool)>) -> std::io::Result<()> {
        let each = |json: &str| {
            self.nics.iter().map(|nic| format!("\"{nic}\":{json}")).collect::<Vec<_>>().join(",")
        };
        let counts =
            COUNTERS.iter().flat_map(|name| ["In", "Out"].map(|way| (format!("{name}{way}"), 1 << 30)));
        let counters = each(&Value::from_iter(counts).to_string());
        let mut states = Some(each(r#"{"status":"Success","lastUpdatedTime":"2026-01-01T00:00:00.000Z"}"#));
        let mut due = None;
        loop {
            let line = puppet.line()?;
            if line.starts_with(br#"{"type":"commit""#) {
                let _ = commits.send((Instant::now(), states.is_some()));
                let (applied, states) =
                    (String::from_utf8_lossy(line.trim_ascii()), states.take().unwrap_or_default());
                let status = format!(r#"{{"type":"status","applied":{applied},"states":{{{states}}}}}"#);
                puppet.say(&status)?;
                due.get_or_insert(Instant::now() + COUNTER_PERIOD.mul_f64(self.number as f64 / HOSTS as f64));
            }
            if let Some(due) = due.as_mut().filter(|due| **due < Instant::now()) {
                *due += COUNTER_PERIOD;
                puppet.say(&format!(r#"{{"type":"counters","counters":{{{counters}}}}}"#))?;
            }
        }
    }
}

/// When the last of `count` commits came.
fn last_of(count: usize, are_snapshots: bool, commits: &Receiver<(Instant, bool)>) -> Instant {
    let times = (0..count).map(|_| {
        let (time, is_snapshot) = commits.recv_timeout(10 * TIMEOUT).expect("a commit");
        assert_eq!(is_snapshot, are_snapshots, "an agent has lost its connection");
        time
    });
    times.max().expect("an agent")
}

/// The median and the 99th percentile, in milliseconds.
fn percentiles(mut times: Vec<Duration>) -> [f64; 2] {
    times.sort();
    [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1000.0)
}

fn measure(name: &str, span: usize, has_etcd: bool) {
    let lab = Lab::new();
    let namespace = lab.namespace("controller");
    let controllers: Vec<_> = match has_etcd {
        true => Controller::fleet::<3>(&namespace, "127.0.0.1", &Etcd::new(&namespace, 3)).into(),
        false => vec![Controller::new(&namespace, "127.0.0.1")],
    };
    let agents = Vec::from_iter((0..HOSTS).map(|number| {
        let node = format!("/servers/host-{number}");
        let nics = (0..HOSTS * NICS).filter(|nic| host_of(*nic, span) == number);
        let nics = nics.map(|nic| format!("/networkInterfaces/nic-{nic}")).collect();
        Agent { tls_dir: controllers[0].issue(&format!("tls-{number}"), "--node", &node), node, nics, number }
    }));
    let (file, started) = (lab.write("goal.json", goal(span).to_json()), Instant::now());
    controllers[0].apply(&file).stdout();
    println!("{name}\n  {:<52} {:>8.1} s", "applying the goal", started.elapsed().as_secs_f64());

    // The baseline is a PUT that reaches no agent, before any is there: TLS, the checks and the durable write.
    let put = |api: &Api, round: usize| {
        let number = round * 199 % (HOSTS * NICS);
        let (body, started) =
            (json!({"tags": {"round": round}, "properties": nic(number, span)}), Instant::now());
        api.put(&format!("/networkInterfaces/nic-{number}"), &body).expect(200);
        started
    };
    let api = controllers[0].api();
    let alone = percentiles((0..PUTS).map(|round| put(&api, round).elapsed()).collect());
    let mebibytes = |figure| {
        controllers.iter().map(|it| it.with_process(|it| it.kibibytes(figure))).max().unwrap_or(0) / 1024
    };

    let addresses: Vec<SocketAddr> =
        controllers.iter().map(|it| it.channel().parse().expect("an address")).collect();
    let ((sender, commits), stop) = (channel(), AtomicBool::new(false));
    // A thread begins in its parent's namespace.
    let run = || {
        std::thread::scope(|scope| {
            agents.iter().for_each(|it| drop(scope.spawn(|| it.run(&addresses, &sender, &stop))))
        })
    };
    let (namespace, started) = (&namespace, Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| namespace.enter(run));
        let first = (last_of(HOSTS, true, &commits) - started).as_secs_f64();
        println!("  {:<52} {first:>8.1} s", "all agents connect");
        // By then the controller holds every counter.
        std::thread::sleep(2 * COUNTER_PERIOD);
        let api = controllers[0].api();
        let loaded = percentiles(
            (PUTS..2 * PUTS)
                .map(|round| {
                    let started = put(&api, round);
                    last_of(span, false, &commits) - started
                })
                .collect(),
        );
        for (index, which) in ["median", "p99"].into_iter().enumerate() {
            let (row, ratio) =
                (format!("PUT to the last of {span} agents, {which}"), loaded[index] / alone[index]);
            println!("  {row:<52} {:>8.1} ms, {ratio:.1} times a PUT with no agent", loaded[index]);
        }
        let (resident, peak) = (mebibytes("VmRSS"), mebibytes("VmHWM"));
        println!("  {:<52} {resident:>8} MiB resident, {peak} at its peak", "the largest controller");
        controllers.iter().for_each(|controller| controller.stop(Signal::SIGKILL));
        let started = Instant::now();
        std::thread::scope(|scope| controllers.iter().for_each(|it| drop(scope.spawn(|| it.start(&[])))));
        let again = (last_of(HOSTS, true, &commits) - started).as_secs_f64();
        println!(
            "  {:<52} {again:>8.1} s, {:.1} times their first",
            "all reconnect after kill -9 of every controller",
            again / first
        );
        stop.store(true, Relaxed);
        controllers.iter().for_each(|controller| controller.stop(Signal::SIGKILL));
    });
}

pub fn run() {
    measure("embedded store, each network on 10 hosts", 10, false);
    measure("3 controllers and 3 etcd members, each network on 10 hosts", 10, true);
    measure("embedded store, each network on 100 hosts", 100, false);
}
