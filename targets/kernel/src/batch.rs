//! Many changes in few system calls.

use std::io;

use netlink_packet_route::RouteNetlinkMessage;
use rtnetlink::packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};

/// Requests in one call. The socket's buffer must hold a refusal for each.
pub(crate) const BATCH: usize = 64;

pub(crate) struct Batcher(Socket);

impl Batcher {
    pub(crate) fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Gives the places of the requests that were refused. The kernel has dealt with all when `send` returns.
    pub(crate) fn change(
        &self,
        requests: impl Iterator<Item = RouteNetlinkMessage>,
        flags: u16,
    ) -> io::Result<Vec<(usize, io::Error)>> {
        let mut bytes = Vec::new();
        for (place, request) in (0..).zip(requests) {
            let mut request = NetlinkMessage::from(request);
            (request.header.flags, request.header.sequence_number) = (NLM_F_REQUEST | flags, place);
            request.finalize();
            let start = bytes.len();
            bytes.resize(start + request.header.length as usize, 0);
            request.serialize(&mut bytes[start..]);
        }
        self.0.send(&bytes, 0)?;
        let mut refused = Vec::new();
        loop {
            let answer = match self.0.recv_from_full() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(refused),
                received => received?.0,
            };
            let answer =
                NetlinkMessage::<RouteNetlinkMessage>::deserialize(&answer).map_err(io::Error::other)?;
            if let NetlinkPayload::Error(error) = answer.payload {
                refused.push((answer.header.sequence_number as usize, error.to_io()));
            }
        }
    }
}
