//! An rtnetlink socket for requests and dumps.

use std::cell::Cell;
use std::io;

use futures_util::StreamExt;
use netlink_packet_route::RouteNetlinkMessage;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload, NlasIterator,
};
use rtnetlink::sys::AsyncSocket;

use crate::Error;

/// An rtnetlink socket, and the number of changes that have been made through it.
pub(crate) struct Netlink(rtnetlink::Handle, Cell<u64>);

impl Netlink {
    pub(crate) fn open() -> Result<Self, Error> {
        Self::open_with(false)
    }

    /// Opens a socket. If it `is_strict`, the kernel filters dumps by the request's header.
    pub(crate) fn open_with(is_strict: bool) -> Result<Self, Error> {
        let failed = |source| Error::Netlink { action: "open a netlink socket", source };
        let (mut connection, handle, _) = rtnetlink::new_connection().map_err(failed)?;
        let socket = connection.socket_mut().socket_mut();
        socket.set_netlink_get_strict_chk(is_strict).map_err(failed)?;
        // An error then has the kernel's explanation, in place of a copy of the request.
        socket.set_ext_ack(true).and_then(|()| socket.set_cap_ack(true)).map_err(failed)?;
        tokio::spawn(connection);
        Ok(Self(handle, Cell::new(0)))
    }

    pub(crate) fn changes(&self) -> u64 {
        self.1.get()
    }

    /// Adds to the number of changes. Callers use it for those that they made through another socket.
    pub(crate) fn count(&self, changes: usize) {
        self.1.update(|count| count + changes as u64);
    }

    /// Sends a request. Returns the answers, and false if a change interrupted the dump.
    async fn exchange(
        &self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<(Vec<RouteNetlinkMessage>, bool)> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        let mut responses = self.0.clone().request(request).map_err(io::Error::other)?;
        let (mut answers, mut consistent) = (Vec::new(), true);
        while let Some(response) = responses.next().await {
            consistent &= response.header.flags & NLM_F_DUMP_INTR == 0;
            match response.payload {
                NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                _ => {}
            }
        }
        Ok((answers, consistent))
    }

    pub(crate) async fn change(
        &self,
        action: &'static str,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> Result<(), Error> {
        self.request(action, message, flags).await.map(|_| self.count(1))
    }

    /// Like `change`, but an error is the kernel's own explanation, if it gives one.
    pub(crate) async fn change_explained(&self, message: RouteNetlinkMessage) -> Result<(), String> {
        const HEADER_BYTES: usize = 16;
        const NLMSGERR_ATTR_MSG: u16 = 1;
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK;
        let mut responses = self.0.clone().request(request).map_err(|error| error.to_string())?;
        while let Some(response) = responses.next().await {
            if let NetlinkPayload::Error(error) = response.payload
                && error.code.is_some()
            {
                let attributes = NlasIterator::new(error.header.get(HEADER_BYTES..).unwrap_or_default());
                let text = attributes.map_while(Result::ok).find(|it| it.kind() == NLMSGERR_ATTR_MSG);
                let text =
                    text.map(|it| String::from_utf8_lossy(it.value()).trim_end_matches('\0').to_owned());
                return Err(text.unwrap_or_else(|| error.to_io().to_string()));
            }
        }
        self.count(1);
        Ok(())
    }

    pub(crate) async fn request(
        &self,
        action: &'static str,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> Result<Vec<RouteNetlinkMessage>, Error> {
        // Ask for an acknowledgement, so that the request ends even if its answer cannot be decoded.
        let (answers, _) = self
            .exchange(message, NLM_F_ACK | flags)
            .await
            .map_err(|source| Error::Netlink { action, source })?;
        Ok(answers)
    }

    /// Requests a dump. One that a change interrupted may lack entries, so it is repeated.
    pub(crate) async fn dump(
        &self,
        action: &'static str,
        message: RouteNetlinkMessage,
    ) -> Result<Vec<RouteNetlinkMessage>, Error> {
        const ATTEMPTS: usize = 20;
        for _ in 0..ATTEMPTS {
            match self.exchange(message.clone(), NLM_F_DUMP).await {
                Ok((answers, true)) => return Ok(answers),
                Ok((_, false)) => {}
                Err(source) => return Err(Error::Netlink { action, source }),
            }
        }
        Err(Error::Netlink { action, source: io::Error::other("they keep changing") })
    }
}
