//! One non-blocking TCP connection to a peer.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use socket2::Type;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};

use super::socket::{self, BGP_PORT};
use super::{AdminDownOnDrop, md5};
use crate::PeerConfig;
use crate::error::Error;
use crate::fsm::Event;

/// How long the peer has to read our last messages and close its side.
const LINGER: Duration = Duration::from_secs(2);

pub enum Link {
    Dialling(Pin<Box<dyn Future<Output = Result<TcpStream, Error>>>>),
    Open(Stream),
}

pub struct Stream {
    socket: TcpStream,
    queue: Vec<u8>,
}

/// A connection that is being closed gracefully. It sends what is queued, and then reads until the peer
/// closes too. Closing a socket with unread data would reset it, and the peer might lose our NOTIFICATION.
pub struct Closing {
    stream: Stream,
    pub deadline: Instant,
    /// BFD's AdminDown, held back until the peer has our NOTIFICATION. A peer that sees BFD go down first may
    /// assume a graceful restart.
    _farewell: Option<Rc<AdminDownOnDrop>>,
}

async fn connect(config: PeerConfig) -> Result<TcpStream, Error> {
    let socket = socket::open(config.address, Type::STREAM)?;
    if let Some(password) = &config.password {
        md5::require(&socket, config.address, password).map_err(Error::Md5)?;
    }
    if let Some(address) = config.local_address {
        socket.bind(&SocketAddr::new(address, 0).into()).map_err(|source| Error::Bind { address, source })?;
    }
    Ok(TcpSocket::from_std_stream(socket.into()).connect(SocketAddr::new(config.address, BGP_PORT)).await?)
}

impl Link {
    pub fn dial(config: &PeerConfig) -> Self {
        Self::Dialling(Box::pin(connect(config.clone())))
    }

    pub fn open(socket: TcpStream) -> Self {
        Self::Open(Stream { socket, queue: Vec::new() })
    }

    pub fn send(&mut self, bytes: &[u8]) {
        if let Self::Open(stream) = self {
            stream.queue.extend_from_slice(bytes);
        }
    }

    /// Writes as much as possible, and returns whether that emptied the queue.
    pub fn flush(&mut self, context: &mut Context) -> bool {
        let Self::Open(stream) = self else { return false };
        !stream.queue.is_empty() && stream.flush(context).is_ready()
    }

    /// Polls for the next event. After `Event::Failed` it must not be called again.
    pub fn poll<'a>(&mut self, context: &mut Context, buffer: &'a mut [u8]) -> Poll<Event<'a>> {
        let event = match self {
            Self::Dialling(dial) => ready!(dial.as_mut().poll(context)).and_then(|socket| {
                let local = socket.local_addr()?.ip();
                *self = Self::open(socket);
                Ok(Event::Connected(local))
            }),
            Self::Open(stream) => match ready!(stream.read(context, buffer)) {
                Ok(0) => Err(Error::Closed),
                Ok(length) => Ok(Event::Received(&buffer[..length])),
                Err(error) => Err(error.into()),
            },
        };
        Poll::Ready(event.unwrap_or_else(Event::Failed))
    }

    pub fn close(self, admin_down: Option<Rc<AdminDownOnDrop>>, now: Instant) -> Option<Closing> {
        let Self::Open(stream) = self else { return None };
        Some(Closing { stream, deadline: now + LINGER, _farewell: admin_down })
    }
}

impl Stream {
    fn read(&mut self, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(buffer);
        Pin::new(&mut self.socket).poll_read(context, &mut buffer).map_ok(|()| buffer.filled().len())
    }

    fn flush(&mut self, context: &mut Context) -> Poll<()> {
        while !self.queue.is_empty() {
            // A write error is ignored. The next read reports it, after any NOTIFICATION that explains it.
            let taken = ready!(Pin::new(&mut self.socket).poll_write(context, &self.queue));
            self.queue.drain(..taken.unwrap_or(self.queue.len()));
        }
        Poll::Ready(())
    }
}

impl Closing {
    /// Continues the close, and returns whether it is still in progress.
    pub fn linger(&mut self, context: &mut Context, buffer: &mut [u8], now: Instant) -> bool {
        if self.stream.flush(context).is_ready() {
            let _ = Pin::new(&mut self.stream.socket).poll_shutdown(context);
        }
        match self.stream.read(context, buffer) {
            Poll::Ready(Ok(0) | Err(_)) => return false,
            Poll::Ready(Ok(_)) => context.waker().wake_by_ref(),
            Poll::Pending => {}
        }
        now < self.deadline
    }
}
