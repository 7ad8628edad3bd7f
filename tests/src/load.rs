//! Steady streams of numbered datagrams on several paths, to measure what a fault costs each path.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crate::{Namespace, TIMEOUT, eventually, receive};

/// A stream counts as working once this many datagrams in a row have arrived.
const RUN: usize = 10;
const LONGEST: Duration = Duration::from_secs(1800);

/// A path from the namespace that opens a flow to a server.
pub struct Path<'a> {
    pub name: &'static str,
    pub opener: &'a Namespace,
    pub server: &'a Namespace,
    pub address: &'a str,
}

struct Stream {
    name: String,
    from: UdpSocket,
    to: SocketAddr,
    receiver: UdpSocket,
    is_allowed: bool,
    /// When each datagram was sent, and whether it has arrived.
    sent: Vec<(Instant, bool)>,
}

/// Streams that a thread keeps sending, until this is dropped.
pub struct Load(Arc<Mutex<Vec<Stream>>>);

/// What one stream lost.
#[derive(Debug, Default)]
pub struct Loss {
    pub stream: String,
    pub packets: usize,
    /// The longest time in which nothing arrived.
    pub outage: Duration,
}

fn bound(namespace: &Namespace, like: SocketAddr, port: u16) -> UdpSocket {
    let any = if like.is_ipv4() { "0.0.0.0" } else { "::" };
    namespace.enter(|| UdpSocket::bind((any, port))).expect("a free port")
}

impl Stream {
    fn new(name: String, from: UdpSocket, to: SocketAddr, receiver: UdpSocket) -> Self {
        [&from, &receiver].iter().for_each(|socket| socket.set_nonblocking(true).expect("a socket"));
        Self { name, from, to, receiver, is_allowed: true, sent: Vec::new() }
    }

    /// Two streams: one from the opener, and one back from the server on a flow that one datagram of the opener has
    /// made.
    ///
    /// Nothing opens that flow again, so the second stream ends if a node forgets a flow or a translation.
    fn both_ways(path: &Path<'_>, port: u16) -> [Self; 2] {
        [0, 1].map(|is_back| {
            let to = SocketAddr::new(path.address.parse().expect("an address"), port + is_back);
            let (opener, server) = (bound(path.opener, to, 0), bound(path.server, to, to.port()));
            server.set_read_timeout(Some(TIMEOUT / 100)).expect("a timeout");
            let mut seen_as = None;
            eventually(&format!("{} opens", path.name), || {
                seen_as = opener.send_to(&[], to).and_then(|_| receive(&server, &mut [0])).ok();
                seen_as.is_some()
            });
            match is_back {
                0 => Self::new(path.name.into(), opener, to, server),
                _ => Self::new(format!("{}, back", path.name), server, seen_as.expect("a sender").1, opener),
            }
        })
    }

    fn step(&mut self) {
        // A datagram that cannot be sent counts as lost.
        let _ = self.from.send_to(&self.sent.len().to_be_bytes(), self.to);
        self.sent.push((Instant::now(), false));
        let mut number = [0; size_of::<usize>()];
        while let Ok(length) = self.receiver.recv(&mut number) {
            let sent = self.sent.get_mut(usize::from_be_bytes(number)).filter(|_| length > 0);
            sent.into_iter().for_each(|(_, has_arrived)| *has_arrived = true);
        }
    }

    /// The number after the first `RUN` datagrams in a row that have arrived, from the number `first` on.
    fn works_from(&self, first: usize) -> Option<usize> {
        let at = self.sent[first..].windows(RUN).position(|run| run.iter().all(|sent| sent.1))?;
        Some(first + at + RUN)
    }
}

impl Load {
    /// Starts two streams on each of `paths`, with server ports that count up from `port`. Each of `denied` gets one
    /// stream to its own port, of which nothing must arrive.
    pub fn start(paths: &[Path<'_>], port: u16, denied: &[(Path<'_>, u16)], period: Duration) -> Self {
        let ports = (port..).step_by(2);
        let mut streams: Vec<_> =
            paths.iter().zip(ports).flat_map(|(path, port)| Stream::both_ways(path, port)).collect();
        for (path, port) in denied {
            let to = SocketAddr::new(path.address.parse().expect("an address"), *port);
            let stream =
                Stream::new(path.name.into(), bound(path.opener, to, 0), to, bound(path.server, to, *port));
            streams.push(Stream { is_allowed: false, ..stream });
        }
        let load = Self(Arc::new(Mutex::new(streams)));
        let (streams, started) = (Arc::downgrade(&load.0), Instant::now());
        thread::spawn(move || {
            while let Some(streams) = Weak::upgrade(&streams).filter(|_| started.elapsed() < LONGEST) {
                let due = Instant::now() + period;
                streams.lock().expect("the streams").iter_mut().for_each(Stream::step);
                thread::sleep(due.saturating_duration_since(Instant::now()));
            }
        });
        load
    }

    fn with<T>(&self, look: impl FnOnce(&[Stream]) -> T) -> T {
        look(&self.0.lock().expect("the streams"))
    }

    /// Waits until every path works, and gives how many datagrams each stream had sent by then.
    #[track_caller]
    pub fn await_all(&self) -> usize {
        let (first, deadline) = (self.with(|streams| streams[0].sent.len()), Instant::now() + TIMEOUT);
        loop {
            let ends = self.with(|streams| {
                let allowed = streams.iter().filter(|stream| stream.is_allowed);
                allowed
                    .map(|it| it.works_from(first).ok_or_else(|| it.name.clone()))
                    .collect::<Result<Vec<_>, _>>()
            });
            match ends {
                Ok(ends) => return ends.into_iter().max().unwrap_or(first),
                Err(name) => assert!(Instant::now() < deadline, "the stream {name:?} stays cut"),
            }
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// The losses of each stream among the datagrams with these numbers. Panics if a denied stream has passed.
    #[track_caller]
    pub fn losses(&self, numbers: std::ops::Range<usize>) -> Vec<Loss> {
        // Once later datagrams have arrived, none of these is still on its way.
        self.await_all();
        let (leaks, losses): (Vec<_>, Vec<_>) = self.with(|streams| {
            let leaks = streams.iter().filter(|it| !it.is_allowed && it.sent.iter().any(|sent| sent.1));
            let loss = |stream: &Stream| {
                let sent = &stream.sent[numbers.start.saturating_sub(1)..=numbers.end];
                let arrived = || (0..sent.len()).filter(|index| sent[*index].1);
                let gaps = arrived().zip(arrived().skip(1)).filter(|(one, next)| next - one > 1);
                let outage = gaps.map(|(one, next)| sent[next].0 - sent[one + 1].0).max().unwrap_or_default();
                Loss { stream: stream.name.clone(), packets: sent.len() - arrived().count(), outage }
            };
            let losses = streams.iter().filter(|it| it.is_allowed).map(loss).filter(|loss| loss.packets > 0);
            (leaks.map(|leak| leak.name.clone()).collect(), losses.collect())
        });
        assert!(leaks.is_empty(), "denied traffic has passed: {leaks:?}");
        losses
    }
}
