//! Forwards queries to the operator's upstream DNS servers.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hickory_proto::op::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

pub(super) const PORT: u16 = 53;
const TIMEOUT: Duration = Duration::from_secs(2);
/// How many servers are tried for one query.
const ATTEMPTS: usize = 2;
const HEADER_BYTES: usize = 12;

/// Reads one length-prefixed DNS message from a TCP stream.
pub(super) async fn read(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await.map(|_| message)
}

pub(super) async fn write(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).await
}

/// Forwards a query, and returns the server's answer unchanged. `first` is the index of the server to try
/// first, and is advanced past one that fails.
pub(super) async fn ask(
    servers: &[IpAddr],
    first: &AtomicUsize,
    query: &Message,
    is_datagram: bool,
) -> Option<Vec<u8>> {
    let bytes = query.to_vec().ok()?;
    // The question is its labels, the root, its type and its class. As the first name, it cannot be
    // compressed.
    let labels: usize = query.queries.first()?.name().iter().map(|label| 1 + label.len()).sum();
    let question = HEADER_BYTES..HEADER_BYTES + labels + 5;
    let is_answer = |answer: &[u8]| {
        let repeated = answer.get(question.clone()).zip(bytes.get(question.clone()));
        repeated.is_some_and(|(own, asked)| own.eq_ignore_ascii_case(asked)) && answer[..2] == bytes[..2]
    };
    let start = first.load(Ordering::Relaxed);
    for index in (start..).take(ATTEMPTS.min(servers.len())) {
        let server = SocketAddr::new(servers[index % servers.len()], PORT);
        let exchange = async {
            if is_datagram {
                return by_udp(server, &bytes, query.max_payload(), is_answer).await;
            }
            let mut stream = TcpStream::connect(server).await?;
            write(&mut stream, &bytes).await?;
            read(&mut stream).await
        };
        match timeout(TIMEOUT, exchange).await {
            Ok(Ok(answer)) if is_answer(&answer) => return Some(answer),
            _ => first.store(index + 1, Ordering::Relaxed),
        }
    }
    None
}

/// Sends a query over UDP. Each uses a new source port, which makes answers hard to spoof.
async fn by_udp(
    server: SocketAddr,
    query: &[u8],
    size: u16,
    is_answer: impl Fn(&[u8]) -> bool,
) -> io::Result<Vec<u8>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(query).await?;
    let mut answer = vec![0; size.into()];
    loop {
        let length = socket.recv(&mut answer).await?;
        if is_answer(&answer[..length]) {
            return Ok(answer[..length].into());
        }
    }
}
