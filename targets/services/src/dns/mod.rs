//! The DNS server. It identifies each client by its source address, and answers with only that client's
//! network's names.

pub(crate) mod answer;
mod forward;

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use hickory_proto::op::Message;
use nix::sys::socket::{setsockopt, sockopt};
use southd_tables::dns::{Directory, Zone};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::answer::{Outcome, answer_or_forward};
use self::forward::PORT;

/// The most forwarded queries and TCP connections that one NIC may have open.
const OPEN_PER_NIC: usize = 64;
/// The receive buffer, for the queries that arrive while the agent is busy.
const BUFFER_BYTES: usize = 4 << 20;
/// The send buffer, which is almost unlimited. Answers that wait in a port's queue still count against it, so
/// with a real limit one slow port could block all others. Each port's queue has its own limit.
const SEND_BUFFER_BYTES: usize = 1 << 29;
const IDLE: Duration = Duration::from_secs(10);
/// The pause after an error that may repeat at once, such as running out of file descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// Grants the NIC with this number one more socket, or refuses. The socket counts until the permit is
/// dropped.
pub type Permits = Arc<dyn Fn(u64) -> Option<Permit> + Send + Sync>;
pub type Permit = Box<dyn Send + Sync>;

/// The permits for one open socket: one from the NIC's limit, and one from its network's.
type SocketPermit = (OwnedSemaphorePermit, Option<Permit>);

#[derive(Default)]
struct State {
    permits: Option<Permits>,
    directory: Arc<Directory>,
    nic_limits: HashMap<u64, Arc<Semaphore>>,
    first_upstream: Arc<AtomicUsize>,
}

/// The running DNS server. It stops when it is dropped.
pub struct Resolver {
    state: watch::Sender<Arc<State>>,
    _tasks: JoinSet<()>,
}

impl Resolver {
    /// Starts listening in the calling thread's network namespace. Queries are forwarded from the runtime's
    /// namespace.
    pub fn start() -> io::Result<Self> {
        Self::listen(State::default())
    }

    /// Like `start`, but each forwarded query and TCP connection also needs one of the caller's `permits`.
    pub fn start_with(permits: Permits) -> io::Result<Self> {
        Self::listen(State { permits: Some(permits), ..State::default() })
    }

    fn listen(state: State) -> io::Result<Self> {
        let everywhere =
            [SocketAddr::from((Ipv6Addr::UNSPECIFIED, PORT)), (Ipv4Addr::UNSPECIFIED, PORT).into()];
        let (socket, listener) =
            (std::net::UdpSocket::bind(&everywhere[..])?, std::net::TcpListener::bind(&everywhere[..])?);
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER_BYTES)?;
        socket.set_nonblocking(true).and(listener.set_nonblocking(true))?;
        let (mut tasks, (state, watched)) = (JoinSet::new(), watch::channel(Arc::new(state)));
        tasks.spawn(serve_datagrams(Arc::new(UdpSocket::from_std(socket)?), watched.clone()));
        tasks.spawn(serve_streams(TcpListener::from_std(listener)?, watched));
        Ok(Self { state, _tasks: tasks })
    }

    pub fn apply(&self, directory: &Arc<Directory>) {
        let before = self.state.borrow().clone();
        if !Arc::ptr_eq(directory, &before.directory) {
            let permit = |nic| {
                before.nic_limits.get(nic).cloned().unwrap_or_else(|| Arc::new(Semaphore::new(OPEN_PER_NIC)))
            };
            self.state.send_replace(Arc::new(State {
                permits: before.permits.clone(),
                directory: directory.clone(),
                nic_limits: directory.clients.values().map(|(nic, _)| (*nic, permit(nic))).collect(),
                first_upstream: before.first_upstream.clone(),
            }));
        }
    }
}

impl State {
    fn client(&self, from: SocketAddr) -> Option<&(u64, Arc<Zone>)> {
        self.directory.clients.get(&from.ip().to_canonical())
    }

    fn permit_for(&self, from: SocketAddr) -> Option<SocketPermit> {
        let nic = self.client(from)?.0;
        let own = self.nic_limits.get(&nic)?.clone().try_acquire_owned().ok()?;
        match &self.permits {
            Some(permits) => Some((own, Some(permits(nic)?))),
            None => Some((own, None)),
        }
    }

    async fn forward(&self, query: &Message, failure: Vec<u8>, is_datagram: bool) -> Vec<u8> {
        match forward::ask(&self.directory.upstreams, &self.first_upstream, query, is_datagram).await {
            // Restore the client's own query ID, which `failure` starts with.
            Some(answer) => [&failure[..2], &answer[2..]].concat(),
            None => failure,
        }
    }
}

async fn serve_datagrams(socket: Arc<UdpSocket>, state: watch::Receiver<Arc<State>>) {
    let (mut datagram, mut forwards) = (vec![0; 4096], JoinSet::new());
    // `try_send_to` sends nothing until the runtime has seen the socket writable.
    let _ = socket.writable().await;
    loop {
        let Ok((length, from)) = socket.recv_from(&mut datagram).await else {
            tokio::time::sleep(PAUSE).await;
            continue;
        };
        while forwards.try_join_next().is_some() {}
        let state = state.borrow().clone();
        let answer =
            match state.client(from).and_then(|(_, zone)| answer_or_forward(zone, &datagram[..length], true))
            {
                None => continue,
                Some(Outcome::Answer(answer)) => answer,
                Some(Outcome::Forward { query, failure }) => match state.permit_for(from) {
                    None => failure,
                    Some(permit) => {
                        let socket = socket.clone();
                        forwards.spawn(async move {
                            let _ = socket.try_send_to(&state.forward(&query, failure, true).await, from);
                            drop(permit);
                        });
                        continue;
                    }
                },
            };
        // Drop the answer if the socket is full. The client will ask again, and waiting would delay the
        // others.
        let _ = socket.try_send_to(&answer, from);
    }
}

async fn serve_streams(listener: TcpListener, state: watch::Receiver<Arc<State>>) {
    let mut streams = JoinSet::new();
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            tokio::time::sleep(PAUSE).await;
            continue;
        };
        while streams.try_join_next().is_some() {}
        let permit = state.borrow().permit_for(from);
        if let Some(permit) = permit {
            streams.spawn(serve_connection(stream, from, state.clone(), permit));
        }
    }
}

async fn serve_connection(
    mut stream: TcpStream,
    from: SocketAddr,
    state: watch::Receiver<Arc<State>>,
    _permit: SocketPermit,
) -> Option<()> {
    loop {
        let request = timeout(IDLE, forward::read(&mut stream)).await.ok()?.ok()?;
        let state = state.borrow().clone();
        let answer = match answer_or_forward(&state.client(from)?.1, &request, false)? {
            Outcome::Answer(answer) => answer,
            Outcome::Forward { query, failure } => state.forward(&query, failure, false).await,
        };
        timeout(IDLE, forward::write(&mut stream, &answer)).await.ok()?.ok()?;
    }
}
