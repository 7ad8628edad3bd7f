//! A datagram from every party to every address, against the model's verdicts.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::state::{PORTS, Party, SITE, State};
use crate::{CLIENT, FullLab, GLANCE, Namespace, TIMEOUT, VIP};

pub struct Probes {
    parties: Vec<(Party, Namespace, [UdpSocket; PORTS.len()])>,
    /// Each datagram has a number of its own, so that a late one is not taken for a later.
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

    fn send(&self, state: &State) -> Vec<(Party, SocketAddr)> {
        let known = state.nics.iter().flat_map(|nic| nic.addresses).chain(&CLIENT).chain(&SITE);
        let known: BTreeSet<IpAddr> = known.flat_map(|address| address.parse()).collect();
        let mut probes = Vec::new();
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
            // A new port each time makes each a first packet.
            let socket = namespace.enter(|| UdpSocket::bind("[::]:0")).expect("a socket");
            socket.set_nonblocking(true).expect("a socket");
            for to in targets.into_iter().flat_map(|address| PORTS.map(|port| SocketAddr::new(address, port)))
            {
                // One that cannot be sent is not heard.
                let _ = socket.send_to(&(self.sent + probes.len()).to_be_bytes(), to);
                probes.push((*party, to));
            }
        }
        probes
    }

    /// Panics if one is heard where it must not be, or if one that must be heard never is. Gives how many were heard.
    #[track_caller]
    pub fn check(&mut self, state: &State) -> usize {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let (probes, sent_at, mut heard) = (self.send(state), Instant::now(), BTreeSet::new());
            let verdict =
                |index: usize| state.verdict(probes[index].0, probes[index].1.ip(), probes[index].1.port());
            while sent_at.elapsed() < GLANCE {
                std::thread::sleep(Duration::from_millis(20));
                for (party, socket) in
                    self.parties.iter().flat_map(|it| it.2.iter().map(|socket| (it.0, socket)))
                {
                    let mut number = [0; size_of::<usize>()];
                    while socket.recv(&mut number).is_ok() {
                        let Some(index) = usize::from_be_bytes(number).checked_sub(self.sent) else {
                            continue;
                        };
                        assert!(
                            verdict(index).hearers.contains(&party),
                            "{party:?} has heard {:?}",
                            probes[index]
                        );
                        heard.insert(index);
                    }
                }
            }
            self.sent += probes.len();
            let unheard =
                (0..probes.len()).filter(|index| verdict(*index).is_certain && !heard.contains(index));
            let unheard: Vec<_> = unheard.map(|index| probes[index]).collect();
            if unheard.is_empty() {
                return heard.len();
            }
            // Health and learned routes reach the nodes after the goal does.
            assert!(Instant::now() < deadline, "nobody hears {unheard:?}");
        }
    }
}
