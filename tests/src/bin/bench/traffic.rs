//! Generates the benchmarks' traffic between two guests. The receiver does the counting.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use southd_lab::{Namespace, TIMEOUT};

use crate::processors::{pin, processors};
use crate::report::compare;

pub const ROUND: Duration = Duration::from_millis(250);
pub const PORT: u16 = 5001;
/// Datagrams that are sent before they are read. A socket's buffer holds them all.
const BURST: usize = 32;

pub struct Pair {
    pub client: Namespace,
    pub server: Namespace,
    /// The server's.
    pub address: &'static str,
}

impl Pair {
    fn target(&self) -> SocketAddr {
        SocketAddr::new(self.address.parse().expect("an address"), PORT)
    }
}

/// Runs both ends of a new connection on the given processors, and gives the server's count per second.
fn measure(pair: &Pair, cpus: [usize; 2], client: fn(TcpStream), server: fn(TcpStream) -> u64) -> f64 {
    let listener = pair.server.enter(|| TcpListener::bind(("0.0.0.0", PORT))).expect("a listener");
    let near = pair.client.try_connect(&pair.target().to_string(), TIMEOUT).expect("a connection").0;
    let far = listener.accept().expect("a connection").0;
    far.set_nodelay(true).expect("no delay");
    // Linux's default. With a machine's own choice, such as BBR, its pacing would be measured too.
    for end in [&near, &far] {
        socket2::SockRef::from(end).set_tcp_congestion(b"cubic").expect("CUBIC");
    }
    std::thread::scope(|scope| {
        scope.spawn(|| {
            pin(cpus[0]);
            client(near);
        });
        let counted = scope.spawn(|| {
            pin(cpus[1]);
            let started = Instant::now();
            server(far) as f64 / started.elapsed().as_secs_f64()
        });
        counted.join().expect("the server")
    })
}

fn for_a_round(mut work: impl FnMut() -> std::io::Result<()>) {
    let started = Instant::now();
    while started.elapsed() < ROUND {
        work().expect("an open connection");
    }
}

/// Gigabits per second of one TCP stream. A receiver that polls spares the sender the cost of waking it.
fn throughput<const POLLS: bool>(pair: &Pair) -> f64 {
    let send = |mut stream: TcpStream| {
        let block = vec![0; 128 << 10];
        for_a_round(|| stream.write_all(&block));
    };
    let receive = |mut stream: TcpStream| {
        let (mut block, mut total) = (vec![0; 128 << 10], 0);
        stream.set_nonblocking(POLLS).expect("a socket");
        loop {
            match stream.read(&mut block) {
                Ok(length @ 1..) => total += length as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => return total,
            }
        }
    };
    measure(pair, processors(), send, receive) * 8e-9
}

/// Thousands of one-byte exchanges per second. On one processor no wake-up hides the cost of the path.
pub fn requests(pair: &Pair) -> f64 {
    let ask = |mut stream: TcpStream| {
        for_a_round(|| stream.write_all(&[0]).and_then(|()| stream.read_exact(&mut [0])))
    };
    let answer = |mut stream: TcpStream| {
        std::iter::from_fn(|| stream.read_exact(&mut [0]).and_then(|()| stream.write_all(&[0])).ok()).count()
            as u64
    };
    measure(pair, [processors()[0]; 2], ask, answer) * 1e-3
}

/// Repeats `work` in the client for a round, on one processor. Gives how often, and that in thousands per second.
fn repeat(pair: &Pair, mut work: impl FnMut() -> std::io::Result<()> + Send) -> (u64, f64) {
    pair.client.enter(|| {
        pin(processors()[0]);
        let (started, mut count) = (Instant::now(), 0);
        for_a_round(|| work().map(|()| count += 1));
        (count, count as f64 * 1e-3 / started.elapsed().as_secs_f64())
    })
}

/// Thousands of 64-byte frames per second. None may be lost.
fn small_packets(pair: &Pair) -> f64 {
    let receiver = pair.server.enter(|| UdpSocket::bind(pair.target())).expect("a socket");
    receiver.set_read_timeout(Some(TIMEOUT)).expect("a timeout");
    let sender = pair.client.udp(&pair.target().to_string());
    let burst = || {
        (0..BURST).try_for_each(|_| sender.send(&[0; 18]).map(drop))?;
        (0..BURST).try_for_each(|_| receiver.recv(&mut [0; 18]).map(drop))
    };
    repeat(pair, burst).1 * BURST as f64
}

/// TCP connections that are opened, accepted and reset, as `repeat` counts them.
pub fn connections(pair: &Pair) -> (u64, f64) {
    let listener = pair.server.enter(|| TcpListener::bind(pair.target())).expect("a listener");
    let target = pair.target().into();
    repeat(pair, || {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_linger(Some(Duration::ZERO))?;
        socket.connect(&target)?;
        let accepted = listener.accept()?;
        drop((socket, accepted));
        Ok(())
    })
}

pub fn rows(own: &Pair, rival: &Pair) {
    compare("TCP throughput, Gbit/s", || throughput::<false>(own), || throughput::<false>(rival));
    compare("the same, receiver polling", || throughput::<true>(own), || throughput::<true>(rival));
    rows_on_one_processor(own, rival);
}

pub fn rows_on_one_processor(own: &Pair, rival: &Pair) {
    compare("TCP requests, thousands/s", || requests(own), || requests(rival));
    compare("small packets, thousands/s", || small_packets(own), || small_packets(rival));
}
