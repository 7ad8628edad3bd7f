//! The DHCP server (RFC 2131). Requests are parsed in place, because the library's full decoder panics on
//! some options.

use std::net::{IpAddr, Ipv4Addr};

use dhcproto::Encodable;
use dhcproto::v4::{DhcpOption, Message, MessageType, Opcode, OptionCode, borrowed};

use crate::lease::{LIFETIME, Lease, Lease4, REBINDING, RENEWAL};

/// The length to which replies are padded. Some clients drop a message that is shorter than BOOTP's.
const SHORTEST: usize = 300;

/// The reply to a request, and the address to send it to.
pub(crate) fn answer(lease: &Lease, own: &Lease4, bytes: &[u8]) -> Option<(Vec<u8>, Ipv4Addr)> {
    let request = borrowed::Message::new(bytes).ok()?;
    let option =
        |code| request.opts().find(|option| option.code() == code).map(|option| option.data().to_vec());
    let address_in = |code| Some(Ipv4Addr::from(<[u8; 4]>::try_from(option(code)?).ok()?));
    let is_own =
        request.opcode() == Opcode::BootRequest && request.hlen() == 6 && request.chaddr() == lease.mac;
    if !is_own || address_in(OptionCode::ServerIdentifier).is_some_and(|chosen| chosen != own.server) {
        return None;
    }
    let (address, held, none) = (own.address.addr(), request.ciaddr(), Ipv4Addr::UNSPECIFIED);
    let wanted = address_in(OptionCode::RequestedIpAddress).unwrap_or(held);
    let (kind, given) = match MessageType::from(*option(OptionCode::MessageType)?.first()?) {
        MessageType::Discover => (MessageType::Offer, address),
        MessageType::Request if wanted == address => (MessageType::Ack, address),
        MessageType::Request => (MessageType::Nak, none),
        MessageType::Inform if held == address => (MessageType::Ack, none),
        _ => return None,
    };
    let held = if kind == MessageType::Ack { held } else { none };
    let mut reply = Message::new_with_id(request.xid(), held, given, none, none, &lease.mac);
    reply.set_opcode(Opcode::BootReply).set_flags(request.flags());
    let mut options = vec![DhcpOption::MessageType(kind), DhcpOption::ServerIdentifier(own.server)];
    options.extend(option(OptionCode::ClientIdentifier).map(DhcpOption::ClientIdentifier));
    if given == address {
        options.extend([
            DhcpOption::AddressLeaseTime(LIFETIME),
            DhcpOption::Renewal(RENEWAL),
            DhcpOption::Rebinding(REBINDING),
        ]);
    }
    if kind != MessageType::Nak {
        options.extend(settings(lease, own));
    }
    options.into_iter().for_each(|option| drop(reply.opts_mut().insert(option)));
    let mut payload = reply.to_vec().ok()?;
    payload.resize(payload.len().max(SHORTEST), 0);
    let to_all = kind == MessageType::Nak || (held != address && request.flags().broadcast());
    Some((payload, if to_all { Ipv4Addr::BROADCAST } else { address }))
}

fn settings(lease: &Lease, own: &Lease4) -> impl Iterator<Item = DhcpOption> {
    let servers: Vec<_> = lease
        .dns_servers
        .iter()
        .filter_map(|it| if let IpAddr::V4(it) = it { Some(*it) } else { None })
        .collect();
    [
        Some(DhcpOption::SubnetMask(own.address.netmask())),
        Some(DhcpOption::InterfaceMtu(lease.mtu)),
        own.router.map(|router| DhcpOption::Router(vec![router])),
        (!servers.is_empty()).then_some(DhcpOption::DomainNameServer(servers)),
        lease.domain.clone().map(DhcpOption::DomainName),
        lease.search_list().map(DhcpOption::DomainSearch),
    ]
    .into_iter()
    .flatten()
}
