//! Sends many netlink requests in one system call.

use std::io;

use netlink_packet_route::RouteNetlinkMessage;
use rtnetlink::packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};

/// The most requests in one call. The socket's receive buffer must have room for an error for each.
pub(crate) const BATCH: usize = 64;

/// A netlink socket for batches of requests.
pub(crate) struct Batcher(Socket);

impl Batcher {
    pub(crate) fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Sends the requests, and returns the position and the error of each that the kernel refused. It need
    /// not wait, because the kernel has handled them all when `send` returns.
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

#[cfg(test)]
mod tests {
    use netlink_packet_route::route::{RouteAttribute, RouteType};
    use nix::libc::{EEXIST, ENODEV};
    use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};

    use super::*;
    use crate::{Namespace, route};

    #[test]
    fn a_refusal_names_its_request_and_stops_no_other() {
        let batcher = Namespace::create().unwrap().within(Batcher::open).unwrap().unwrap();
        let request = |place: usize| {
            let mut message = route::own(true);
            message.attributes.push(RouteAttribute::Priority(place as u32));
            match place {
                1 => message.attributes.push(RouteAttribute::Oif(999)),
                _ => message.header.kind = RouteType::Unreachable,
            }
            RouteNetlinkMessage::NewRoute(message)
        };
        let add_all = || {
            let refused = batcher.change((0..BATCH).map(request), NLM_F_CREATE | NLM_F_EXCL).unwrap();
            Vec::from_iter(refused.into_iter().map(|(place, error)| (place, error.raw_os_error().unwrap())))
        };
        assert_eq!(add_all(), [(1, ENODEV)]);
        assert_eq!(
            add_all(),
            Vec::from_iter((0..BATCH).map(|it| (it, if it == 1 { ENODEV } else { EEXIST })))
        );
    }
}
