//! The listening sockets: TCP port 179 for BGP, and UDP port 3784 for BFD.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use socket2::Type;
use tokio::net::{TcpListener, TcpStream};

use super::bfd::BfdReceiver;
use super::md5;
use super::socket::{self, BFD_PORT, BGP_PORT};
use crate::error::Error;
use crate::family::Family;
use crate::{Password, PeerConfig};

const RETRY: Duration = Duration::from_secs(1);
/// The most packets that are read from one socket in a turn, so that a flood does not starve the others.
const BURST: usize = 256;

type Keys = BTreeMap<IpAddr, Password>;

/// The result of binding a socket, or `None` before the first attempt.
type Bound<S> = Option<Result<S, Error>>;

#[derive(Default)]
pub struct Ports {
    bgp: BTreeMap<IpAddr, (Keys, Bound<TcpListener>)>,
    bfd: BTreeMap<IpAddr, Bound<BfdReceiver>>,
    retry_at: Option<Instant>,
}

/// Groups peers by the address to listen on. If one peer needs the wildcard address, that serves its whole
/// family, as no other address can share the port with it.
fn by_address<'a>(peers: &[&'a PeerConfig]) -> BTreeMap<IpAddr, Vec<&'a PeerConfig>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for peer in peers {
        let family = Family::of(peer.address);
        let is_wild =
            peers.iter().any(|other| other.local_address.is_none() && Family::of(other.address) == family);
        groups
            .entry(peer.local_address.filter(|_| !is_wild).unwrap_or(family.unspecified()))
            .or_default()
            .push(*peer);
    }
    groups
}

fn listen(address: SocketAddr, keys: &Keys) -> io::Result<TcpListener> {
    let socket = socket::open(address.ip(), Type::STREAM)?;
    socket.set_reuse_address(true)?;
    for (peer, password) in keys {
        md5::require(&socket, *peer, password)?;
    }
    socket.bind(&address.into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

/// Binds `slot` unless it is already bound, and returns whether it is bound now.
fn ensure<S>(
    slot: &mut Bound<S>,
    protocol: &'static str,
    address: SocketAddr,
    bind: impl FnOnce(SocketAddr) -> io::Result<S>,
) -> bool {
    if !matches!(slot, Some(Ok(_))) {
        *slot = Some(bind(address).map_err(|source| Error::Listen { protocol, address, source }));
    }
    matches!(slot, Some(Ok(_)))
}

impl Ports {
    pub fn configure(&mut self, peers: &[&PeerConfig], now: Instant) {
        let mut old = std::mem::take(&mut self.bgp);
        let callers: Vec<_> = peers.iter().copied().filter(|peer| peer.listens).collect();
        for (address, peers) in by_address(&callers) {
            let keys: Keys =
                peers.iter().filter_map(|peer| Some((peer.address, peer.password.clone()?))).collect();
            // Changed keys need a new listener, because the old one's backlog may hold a connection that was
            // never signed.
            let kept = old.remove(&address).filter(|(old_keys, _)| *old_keys == keys);
            self.bgp.insert(address, kept.unwrap_or((keys, None)));
        }
        let with_bfd: Vec<_> = peers.iter().copied().filter(|peer| peer.bfd.is_some()).collect();
        let addresses = by_address(&with_bfd).into_keys();
        self.bfd = addresses.map(|address| (address, self.bfd.remove(&address).flatten())).collect();
        self.retry_at = Some(now);
    }

    /// Binds the sockets that are not bound yet, if a retry is due.
    pub fn bind(&mut self, now: Instant) {
        if self.retry_at.is_none_or(|at| now < at) {
            return;
        }
        let mut is_whole = true;
        for (address, (keys, slot)) in &mut self.bgp {
            is_whole &=
                ensure(slot, "BGP", SocketAddr::new(*address, BGP_PORT), |address| listen(address, keys));
        }
        for (address, slot) in &mut self.bfd {
            is_whole &= ensure(slot, "BFD", SocketAddr::new(*address, BFD_PORT), BfdReceiver::bind);
        }
        self.retry_at = (!is_whole).then(|| now + RETRY);
    }

    /// Accepts at most one connection on each listener, and passes it to `take` with its source address.
    pub fn accept(&mut self, context: &mut Context, now: Instant, mut take: impl FnMut(TcpStream, IpAddr)) {
        for (address, (_, slot)) in &mut self.bgp {
            let Some(Ok(listener)) = slot else { continue };
            let Poll::Ready(outcome) = listener.poll_accept(context) else { continue };
            context.waker().wake_by_ref();
            match outcome {
                Ok((stream, from)) => take(stream, from.ip()),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Close the listener for a while. After an error such as running out of file descriptors,
                // polling it would spin.
                Err(source) => {
                    let address = SocketAddr::new(*address, BGP_PORT);
                    *slot = Some(Err(Error::Listen { protocol: "BGP", address, source }));
                    self.retry_at = Some(now + RETRY);
                }
            }
        }
    }

    /// Passes each received BFD packet to `take`, with its sender.
    pub fn receive(&self, context: &mut Context, buffer: &mut [u8], mut take: impl FnMut(&[u8], IpAddr)) {
        'receivers: for receiver in self.bfd.values().flatten().flatten() {
            for _ in 0..BURST {
                match receiver.poll(context, buffer) {
                    Poll::Ready(Some((from, length))) => take(&buffer[..length], from),
                    Poll::Ready(None) => {}
                    Poll::Pending => continue 'receivers,
                }
            }
            context.waker().wake_by_ref();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn problems(&self) -> impl Iterator<Item = &Error> {
        let bgp = self.bgp.values().filter_map(|(_, slot)| slot.as_ref()?.as_ref().err());
        bgp.chain(self.bfd.values().filter_map(|slot| slot.as_ref()?.as_ref().err()))
    }
}
