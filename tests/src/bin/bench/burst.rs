//! Measures how soon a dead back end leaves rotation on a large MUX, while another tenant writes as fast as it can.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::json;
use southd_lab::*;

use crate::report::{quartiles, watch};
use crate::scale::with_vips;

const VIPS: usize = 5000;
const WRITES: usize = 1000;
const ROUNDS: usize = 9;
const SERVICE: &str = "203.0.113.10:80";
const PACE: Duration = Duration::from_millis(5);

/// A back end has left rotation once so many new flows in a row have been answered. Before, half are not.
const ANSWERED_IN_A_ROW: usize = 40;

fn cloud() -> MuxLab {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.mux("m1", "192.0.2.21").network("blue", 4500, &["10.1.1.0/24"]);
    goal.balancer("web", &["203.0.113.10"]).forward("web", 80, 8080, json!({}));
    for (nic, address, mac) in [("web1", "10.1.1.4", "06AA00000001"), ("web2", "10.1.1.5", "06AA00000002")] {
        goal.nic(nic, "h1", "blue", &[address]).set_nic(nic, "privateMacAddress", mac).join(nic, "web");
    }
    let mut cloud = MuxLab::new(&goal, Source::Controller);
    cloud.serve_whoami(&["web1", "web2"], 8080);
    if let Some(other) = std::env::var_os("SOUTHD_OTHER").filter(|path| !path.is_empty()) {
        println!("The MUX runs {other:?}");
        cloud.mux("m1").install(other.as_ref());
        cloud.mux("m1").restart_with(&[]);
    }
    cloud.write(|goal| {
        goal.0.extend(with_vips(VIPS).0);
        goal
    });
    let last = format!("loadBalancers/b{}", VIPS - 1);
    watch("the MUX has the goal", Duration::from_secs(1), || {
        !cloud.mux("m1").status().state(&last).is_empty()
    });
    cloud
}

/// Sends a datagram on a new flow at each `PACE` until they are all answered. Gives when the last that was not left.
fn last_unanswered(client: &Namespace) -> Option<Instant> {
    let is_answered = |socket: &UdpSocket| socket.set_nonblocking(true).and(socket.peek(&mut [0])).is_ok();
    let mut flows = Vec::<(Instant, UdpSocket)>::new();
    client.enter(|| {
        watch("every new flow is answered", PACE, || {
            let is_over = flows.len() > ANSWERED_IN_A_ROW
                && flows.iter().rev().take(ANSWERED_IN_A_ROW).all(|(_, socket)| is_answered(socket));
            let socket = UdpSocket::bind("0.0.0.0:0").expect("a socket");
            socket.send_to(&[0], SERVICE).expect("a datagram");
            flows.extend((!is_over).then(|| (Instant::now(), socket)));
            is_over
        })
    });
    flows.iter().rev().find(|(_, socket)| !is_answered(socket)).map(|(sent, _)| *sent)
}

/// From the moment that a back end's port goes down. With `writes`, that is when half of them are done.
fn time_in_rotation(cloud: &MuxLab, round: usize, writes: usize) -> Duration {
    let (done, is_dead, h1) = (AtomicUsize::new(0), AtomicBool::new(false), cloud.host("h1"));
    // Each write takes a back end of another load balancer out of its pool or puts it back.
    let mut goal = cloud.goal.clone();
    let nics = Vec::from_iter((0..writes).map(|number| format!("v{}", 2 * number)));
    nics.iter().filter(|_| round.is_multiple_of(2)).for_each(|nic| _ = goal.leave(nic));
    watch("both back ends answer", PACE, || cloud.client.responders(SERVICE, 20).len() == 2);
    let time = std::thread::scope(|scope| {
        scope.spawn(|| {
            let api = cloud.controller().api();
            for path in nics.iter().map(|nic| format!("/networkInterfaces/{nic}")) {
                api.put(&path, &goal.0[&path]).expect(200);
                done.fetch_add(1, Relaxed);
            }
            assert!(writes == 0 || is_dead.load(Relaxed), "the burst was over too soon");
        });
        watch("half of the writes are done", PACE, || done.load(Relaxed) >= writes / 2);
        let died = Instant::now();
        h1.ip("link set web1 down");
        is_dead.store(true, Relaxed);
        // Nothing shorter than the time between two flows can be measured.
        last_unanswered(&cloud.client).map_or(PACE, |sent| PACE.max(sent - died))
    });
    h1.ip("link set web1 up");
    time
}

/// From the moment that a map of the MUX has been emptied until it has its entries again.
fn time_to_repair(mux: &Host) -> f64 {
    let count = mux.entries("next_hops").len();
    mux.empty("next_hops");
    let emptied = Instant::now();
    watch("it is repaired", 10 * PACE, || mux.entries("next_hops").len() == count);
    let time = emptied.elapsed();
    // The agent reads the maps once more, to see that they are left alone.
    std::thread::sleep(Duration::from_millis(3000 + fastrand::u64(..1000)));
    time.as_secs_f64() * 1e3
}

pub fn run() {
    let cloud = cloud();
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|round| [WRITES, 0].map(|writes| time_in_rotation(&cloud, round, writes).as_secs_f64() * 1e3))
        .collect();
    println!("A dead back end leaves rotation, on a MUX with {VIPS} VIPs      median ms   slowest");
    for (column, name) in
        [format!("During a burst of {WRITES} writes"), "With no writes".into()].iter().enumerate()
    {
        let times = || rounds.iter().map(|round| round[column]);
        println!("{name:<62} {:>9.0} {:>9.0}", quartiles(times())[1], times().fold(0.0, f64::max));
    }
    let [low, ratio, high] = quartiles(rounds.iter().map(|[busy, quiet]| busy / quiet));
    println!("The first to the second: {ratio:.1} ({low:.1} to {high:.1})");
    let repairs = Vec::from_iter((0..ROUNDS).map(|_| time_to_repair(cloud.mux("m1"))));
    let (median, slowest) =
        (quartiles(repairs.iter().copied())[1], repairs.iter().copied().fold(0.0, f64::max));
    println!("{:<62} {median:>9.0} {slowest:>9.0}", "An emptied map is repaired");
}
