//! Echo servers and their clients, for real traffic between namespaces. Every load is bounded, and every wait has a
//! deadline.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::{Namespace, TIMEOUT};

/// A connection to an echo server.
pub struct Echo(pub TcpStream);

fn parse(address: &str) -> SocketAddr {
    address.parse().unwrap_or_else(|_| panic!("{address} is not an address and a port"))
}

/// Joins an address of either family and a port, as `ADDRESS:PORT`.
pub fn at(address: &str, port: u16) -> String {
    SocketAddr::new(address.parse().expect("an address"), port).to_string()
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

/// Calls `recv_from` on a socket with a timeout, and goes on if it is interrupted. The end of any test's child process
/// can interrupt such a wait.
pub fn receive(socket: &UdpSocket, datagram: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
    loop {
        match socket.recv_from(datagram) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

impl Namespace {
    /// Echoes TCP and UDP on a port, in both families.
    pub fn serve(&self, port: u16) {
        let (listener, socket) =
            self.enter(|| (TcpListener::bind(("::", port)), UdpSocket::bind(("::", port))));
        let (listener, socket) = (listener.expect("a free port"), socket.expect("a free port"));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                thread::spawn(move || {
                    stream.set_nodelay(true).and_then(|()| io::copy(&mut &stream, &mut &stream))
                });
            }
        });
        thread::spawn(move || {
            let mut datagram = vec![0; 1 << 16];
            while let Ok((length, sender)) = socket.recv_from(&mut datagram) {
                let _ = socket.send_to(&datagram[..length], sender);
            }
        });
    }

    pub fn try_connect(&self, address: &str, timeout: Duration) -> io::Result<Echo> {
        let stream = self.enter(|| TcpStream::connect_timeout(&parse(address), timeout))?;
        stream.set_nodelay(true)?;
        Ok(Echo(stream))
    }

    /// Connects to an echo server, and asserts that the connection carries data both ways.
    #[track_caller]
    pub fn connect(&self, address: &str) -> Echo {
        let echo = self
            .try_connect(address, TIMEOUT)
            .unwrap_or_else(|error| panic!("{} to {address}: {error}", self.name));
        assert!(echo.echoes(1), "{address} accepted and did not answer");
        echo
    }

    /// A UDP socket that is connected to `address`.
    pub fn udp(&self, address: &str) -> UdpSocket {
        let address = parse(address);
        let socket = self
            .enter(|| UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }))
            .expect("a socket");
        socket.connect(address).expect("a route");
        socket
    }

    /// Sends one datagram, and checks its echo.
    pub fn udp_echo(&self, address: &str, length: usize, timeout: Duration) -> io::Result<()> {
        let (socket, sent, mut received) = (self.udp(address), pattern(length), vec![0; length + 1]);
        socket.set_read_timeout(Some(timeout))?;
        socket.send(&sent)?;
        let (length, _) = receive(&socket, &mut received)?;
        assert!(received[..length] == sent, "the echo differs");
        Ok(())
    }

    /// Pings until there is an answer, an ICMP error or the deadline, and says whether there was an answer. `arguments`
    /// are ping's flags, and then the address.
    pub fn reaches(&self, arguments: &str) -> bool {
        self.run(&format!("ping -n -c 1 -i 0.2 -w {} {arguments}", TIMEOUT.as_secs())).succeeded()
    }

    /// Sends one ping, waits for the ICMP error that it must cause, and gives what `ping` prints.
    #[track_caller]
    pub fn ping_error(&self, arguments: &str) -> String {
        let printed = self.run(&format!("ping -n -c 1 -W {} {arguments}", TIMEOUT.as_secs())).refusal();
        assert!(printed.contains("+1 errors"), "no ICMP error came: {printed}");
        printed
    }

    /// Makes this namespace learn the path MTU to `address`, which has a port, by a datagram that is too large for the path.
    #[track_caller]
    pub fn learn_path_mtu(&self, address: &str) {
        let _attempt = self.attempt_datagram(address, &[0; 1452]);
        let address = parse(address).ip();
        crate::eventually("the MTU is learned", || {
            self.ip(&format!("route get {address}")).contains(" mtu ")
        });
    }
}

impl Echo {
    /// Whether `length` bytes come back unchanged.
    pub fn echoes(&self, length: usize) -> bool {
        let (sent, mut received) = (pattern(length), vec![0; length]);
        self.0
            .set_read_timeout(Some(TIMEOUT))
            .and(self.0.set_write_timeout(Some(TIMEOUT)))
            .expect("timeouts");
        thread::scope(|scope| {
            scope.spawn(|| (&self.0).write_all(&sent));
            (&self.0).read_exact(&mut received).is_ok()
        }) && received == sent
    }

    /// Waits for the echo of the byte that [`DropCounter::stream`](crate::DropCounter::stream) saw dropped.
    pub fn resumes(&self) -> bool {
        self.0.set_read_timeout(Some(TIMEOUT)).and((&self.0).read_exact(&mut [0])).is_ok()
    }

    /// Ends the connection with a FIN each way.
    pub fn close(self) {
        self.0
            .shutdown(Shutdown::Write)
            .and((&self.0).read_to_end(&mut Vec::new()))
            .expect("an orderly close");
    }
}

/// A thread that sends numbered datagrams to an echo server, and counts those that are lost. It sends one at a time, so
/// that a busy machine cannot overflow a buffer.
pub struct NumberedDatagrams {
    stop: Arc<AtomicBool>,
    sender: JoinHandle<(u64, u64)>,
}

impl NumberedDatagrams {
    pub fn start(from: &Namespace, address: &str) -> Self {
        let (socket, stop) = (from.udp(address), Arc::new(AtomicBool::new(false)));
        socket.set_read_timeout(Some(TIMEOUT / 6)).expect("a timeout");
        let (stopped, deadline) = (stop.clone(), Instant::now() + 4 * TIMEOUT);
        let sender = thread::spawn(move || {
            let (mut sent, mut lost) = (0u64, 0);
            while !stopped.load(Ordering::Relaxed) && Instant::now() < deadline {
                sent += 1;
                let mut echo = [0; 8];
                let answered = socket.send(&sent.to_be_bytes()).and(receive(&socket, &mut echo)).is_ok();
                lost += u64::from(!answered || echo != sent.to_be_bytes());
                thread::sleep(Duration::from_micros(100));
            }
            (sent, lost)
        });
        Self { stop, sender }
    }

    /// Stops the thread. Gives how many datagrams were sent, and how many of those were lost.
    pub fn finish(self) -> (u64, u64) {
        self.stop.store(true, Ordering::Relaxed);
        self.sender.join().expect("the sender")
    }
}
