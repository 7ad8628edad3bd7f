//! The model test's traffic: a datagram from every party to every address, checked against the model's verdicts.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::state::{PORTS, Party, SITE, State};
use crate::{CLIENT, FullLab, Namespace, POLL_TIMEOUT, TIMEOUT, VIP};

pub struct Probes {
    parties: Vec<(Party, Namespace, [UdpSocket; PORTS.len()])>,
    /// How many datagrams earlier checks have sent. Each has a number of its own, so a late one is not mistaken for
    /// another.
    sent: usize,
}

impl Probes {
    pub fn new(region: &FullLab, state: &State) -> Self {
        let vms =
            state.nics.iter().enumerate().map(|(index, nic)| (Party::Nic(index), &**region.vm(nic.name)));
        let listen = |(party, namespace): (_, &Namespace)| {
            let sockets =
                PORTS.map(|port| namespace.enter(|| UdpSocket::bind(("::", port))).expect("a free port"));
            sockets.iter().for_each(|socket| socket.set_nonblocking(true).expect("a socket"));
            (party, namespace.clone(), sockets)
        };
        Self {
            parties: vms
                .chain([(Party::Client, &region.client), (Party::Branch, &region.branch)])
                .map(listen)
                .collect(),
            sent: 0,
        }
    }

    /// Sends one round, and adds its probes to `probes`.
    fn send(&self, state: &State, probes: &mut Vec<(Party, SocketAddr)>) {
        let known = state.nics.iter().flat_map(|nic| nic.addresses).chain(&CLIENT).chain(&SITE);
        let known: BTreeSet<IpAddr> = known.flat_map(|address| address.parse()).collect();

        for (party, namespace, _) in &self.parties {
            let targets: Vec<IpAddr> = match party {
                Party::Nic(_) => {
                    known.iter().copied().filter(|to| state.source(*party, *to) != Some(*to)).collect()
                }
                Party::Client => VIP.iter().chain(&["10.1.1.4"]).flat_map(|it| it.parse()).collect(),
                Party::Branch => known
                    .iter()
                    .copied()
                    .filter(|to| to.is_ipv4() && to.to_string().contains(".1.1."))
                    .collect(),
            };
            // With a new source port, each datagram is the first packet of a flow.
            let socket = namespace.enter(|| UdpSocket::bind("[::]:0")).expect("a socket");
            socket.set_nonblocking(true).expect("a socket");
            for to in targets.into_iter().flat_map(|address| PORTS.map(|port| SocketAddr::new(address, port)))
            {
                // A datagram that cannot be sent counts as not heard.
                let _ = socket.send_to(&(self.sent + probes.len()).to_be_bytes(), to);
                probes.push((*party, to));
            }
        }
    }

    /// Adds the probes that have arrived to `heard`. Panics if one has arrived where it must not.
    #[track_caller]
    fn receive(&self, state: &State, probes: &[(Party, SocketAddr)], heard: &mut BTreeSet<usize>) {
        for (party, socket) in self.parties.iter().flat_map(|it| it.2.iter().map(|socket| (it.0, socket))) {
            let mut number = [0; size_of::<usize>()];
            while socket.recv(&mut number).is_ok() {
                let Some(index) = usize::from_be_bytes(number).checked_sub(self.sent) else { continue };
                let (from, to) = probes[index];
                let hearers = state.verdict(from, to.ip(), to.port()).hearers;
                assert!(hearers.contains(&party), "{party:?} has heard {from:?} send to {to}");
                heard.insert(index);
            }
        }
    }

    /// Panics if a probe is heard where it must not be, or if one that must be heard never is. Gives how many of the
    /// last round were heard.
    ///
    /// Health and learned routes reach the nodes after the goal does, so it sends rounds until two are complete. The
    /// second is a barrier: once it has arrived, whatever the first has leaked has arrived too.
    #[track_caller]
    pub fn check(&mut self, state: &State) -> usize {
        let (deadline, mut complete_rounds) = (Instant::now() + TIMEOUT, 0);
        let (mut probes, mut heard) = (Vec::new(), BTreeSet::new());
        loop {
            let first = probes.len();
            self.send(state, &mut probes);
            let mut awaited: Vec<_> = probes.iter().copied().enumerate().skip(first).collect();
            awaited.retain(|(_, (from, to))| state.verdict(*from, to.ip(), to.port()).is_certain);
            let sent_at = Instant::now();
            loop {
                self.receive(state, &probes, &mut heard);
                awaited.retain(|(index, _)| !heard.contains(index));
                if awaited.is_empty() || sent_at.elapsed() > POLL_TIMEOUT {
                    break;
                }
                std::thread::sleep(Duration::from_millis(20));
            }
            complete_rounds += usize::from(awaited.is_empty());
            if complete_rounds == 2 {
                self.sent += probes.len();
                return heard.range(first..).count();
            }
            assert!(Instant::now() < deadline, "nobody hears {awaited:?}");
        }
    }
}
