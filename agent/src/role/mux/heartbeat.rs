//! Heartbeats between the MUXes that share a segment. They run on a thread of their own, so that a busy agent is not
//! taken for a dead one.
//!
//! A heartbeat is a UDP datagram of `MAGIC`, a version, and a byte that is 1 if its sender can hold VIPs. It has the TTL
//! 255, and no other is accepted (RFC 5082), so it cannot have crossed a router or come from a guest.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use nix::libc;
use socket2::{Domain, SockFilter, Socket, Type};
use tokio::sync::watch;

pub const PORT: u16 = 7642;
const MAGIC: [u8; 4] = *b"sdhb";
const VERSION: u8 = 1;
const TTL: u32 = 255;
const INTERVAL: Duration = Duration::from_millis(200);
/// A MUX that is silent for this long is taken for dead.
pub const DEAD_INTERVAL: Duration = Duration::from_millis(1500);

/// The MUXes that are heard, each with whether it can hold VIPs.
pub type Heard = BTreeMap<IpAddr, bool>;

#[derive(Clone, Default, PartialEq)]
struct Settings {
    peers: Vec<IpAddr>,
    is_candidate: bool,
}

/// Dropping it ends the heartbeats.
pub struct Heartbeats {
    pub address: IpAddr,
    settings: watch::Sender<Settings>,
    heard: watch::Receiver<Heard>,
}

fn open(address: IpAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(if address.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 }, Type::DGRAM, None)?;
    if address.is_ipv4() {
        socket.set_ttl_v4(TTL)?
    } else {
        socket.set_unicast_hops_v6(TTL)?
    }
    let ttl_offset = libc::SKF_NET_OFF + if address.is_ipv4() { 8 } else { 7 };
    let code = |code: u32| code as u16;
    socket.attach_filter(&[
        SockFilter::new(code(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS), 0, 0, ttl_offset.cast_unsigned()),
        SockFilter::new(code(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K), 0, 1, TTL),
        SockFilter::new(code(libc::BPF_RET | libc::BPF_K), 0, 0, u32::MAX),
        SockFilter::new(code(libc::BPF_RET | libc::BPF_K), 0, 0, 0),
    ])?;
    socket.bind(&SocketAddr::new(address, PORT).into())?;
    socket.set_read_timeout(Some(INTERVAL / 4))?;
    Ok(socket.into())
}

fn run(socket: &UdpSocket, settings: &watch::Receiver<Settings>, reports: &watch::Sender<Heard>) {
    let (mut last, mut sent_at) = (BTreeMap::<IpAddr, (Instant, bool)>::new(), None::<Instant>);
    while !reports.is_closed() {
        let Settings { peers, is_candidate } = settings.borrow().clone();
        if sent_at.is_none_or(|time| time.elapsed() >= INTERVAL) {
            let heartbeat = [&MAGIC[..], &[VERSION, is_candidate.into()]].concat();
            // A peer that is down must not hold up the others, and its silence tells enough.
            for peer in &peers {
                let to = SocketAddr::new(*peer, PORT).into();
                let _ =
                    socket2::SockRef::from(socket).send_to_with_flags(&heartbeat, &to, libc::MSG_DONTWAIT);
            }
            sent_at = Some(Instant::now());
        }
        let mut buffer = [0; 16];
        // A later version may add to the end.
        if let Ok((6.., from)) = socket.recv_from(&mut buffer)
            && buffer.starts_with(&MAGIC)
            && peers.contains(&from.ip())
        {
            last.insert(from.ip(), (Instant::now(), buffer[5] == 1));
        }
        last.retain(|_, (time, _)| time.elapsed() < DEAD_INTERVAL);
        let heard: Heard = last.iter().map(|(peer, (_, is_candidate))| (*peer, *is_candidate)).collect();
        reports.send_if_modified(|known| std::mem::replace(known, heard.clone()) != heard);
    }
}

impl Heartbeats {
    pub fn start(address: IpAddr) -> io::Result<Self> {
        let socket = open(address)?;
        let ((settings, wishes), (reports, heard)) =
            (watch::channel(Settings::default()), watch::channel(Heard::new()));
        let thread = std::thread::Builder::new().name("heartbeat".into()).stack_size(128 << 10);
        thread.spawn(move || run(&socket, &wishes, &reports))?;
        Ok(Self { address, settings, heard })
    }

    /// Says whom to send heartbeats to, and whether this MUX can hold VIPs.
    pub fn configure(&self, peers: Vec<IpAddr>, is_candidate: bool) {
        self.settings.send_replace(Settings { peers, is_candidate });
    }

    pub fn heard(&self) -> Heard {
        self.heard.borrow().clone()
    }

    /// Waits until `heard` changes. It is cancel safe.
    pub async fn changed(&mut self) {
        if self.heard.changed().await.is_err() {
            std::future::pending().await
        }
    }
}
