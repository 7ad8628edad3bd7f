//! The DHCP server (RFC 2131). Requests are parsed in place, because the library's full decoder panics on
//! some options.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use dhcproto::Encodable;
use dhcproto::v4::{DhcpOption, Message, MessageType, Opcode, OptionCode, borrowed};
use ipnet::IpNet;

use crate::lease::{LIFETIME, Lease, Lease4, REBINDING, RENEWAL};
use crate::options::{FamilyOptions, octets, significant_octets};

/// The length to which replies are padded. Some clients drop a message that is shorter than BOOTP's.
const SHORTEST: usize = 300;

const HOST_NAME: u8 = 12;
const NTP_SERVERS: u8 = 42;
const VENDOR_CLASS: u8 = 60;
const TFTP_SERVER: u8 = 66;
const BOOT_FILE: u8 = 67;
const USER_CLASS: u8 = 77;
const ARCHITECTURE: u8 = 93;
const CLASSLESS_ROUTES: u8 = 121;
const END: u8 = 255;
/// The vendor class of UEFI's HTTP boot. Such firmware takes only an offer that has it too.
const HTTP_CLIENT: &[u8] = b"HTTPClient";

/// The reply to a request, and the address to send it to.
pub(crate) fn answer(
    lease: &Lease,
    own: &Lease4,
    more: &FamilyOptions,
    bytes: &[u8],
) -> Option<(Vec<u8>, Ipv4Addr)> {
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
    let mut encoded = BTreeMap::new();
    if kind != MessageType::Nak {
        let sent = |code: u8| option(code.into()).unwrap_or_default();
        let file = more.boot.file_for(&sent(USER_CLASS), &sent(ARCHITECTURE));
        encoded = encode_settings(own, more, file);
        if file.is_some() && sent(VENDOR_CLASS).starts_with(HTTP_CLIENT) {
            encoded.entry(VENDOR_CLASS).or_insert(HTTP_CLIENT.into());
        }
        // Older boot ROMs read only these two fields of the header.
        if let Some(IpAddr::V4(server)) = more.boot.server {
            reply.set_siaddr(server);
        }
        file.into_iter().for_each(|file| _ = reply.set_fname_str(file));
        options.extend(settings(lease, own).filter(|it| !encoded.contains_key(&OptionCode::from(it).into())));
    }
    options.into_iter().for_each(|option| drop(reply.opts_mut().insert(option)));
    let mut payload = reply.to_vec().ok()?;
    payload.pop_if(|last| *last == END);
    for (code, value) in encoded {
        if let Some(length) =
            u8::try_from(value.len()).ok().filter(|_| payload.len() + value.len() + 3 <= lease.room())
        {
            payload.extend([code, length].into_iter().chain(value));
        }
    }
    payload.push(END);
    payload.resize(payload.len().max(SHORTEST), 0);
    let to_all = kind == MessageType::Nak || (held != address && request.flags().broadcast());
    Some((payload, if to_all { Ipv4Addr::BROADCAST } else { address }))
}

/// The options that come from `more`, by their codes.
fn encode_settings(own: &Lease4, more: &FamilyOptions, boot_file: Option<&str>) -> BTreeMap<u8, Vec<u8>> {
    // A client that is given classless routes ignores the router option (RFC 3442), so they have the default route too.
    let lacks_default =
        !more.routes.is_empty() && more.routes.iter().all(|(prefix, _)| prefix.prefix_len() > 0);
    let default = own.router.filter(|_| lacks_default).map(|router| (IpNet::default(), Some(router.into())));
    let routes = more.routes.iter().chain(&default).flat_map(|(prefix, next_hop)| {
        [
            vec![prefix.prefix_len()],
            significant_octets(prefix),
            octets(&next_hop.unwrap_or(own.server.into())),
        ]
        .concat()
    });
    let named = [
        (HOST_NAME, more.host_name.clone().unwrap_or_default().into_bytes()),
        (NTP_SERVERS, more.ntp_servers.iter().flat_map(octets).collect()),
        (TFTP_SERVER, more.boot.server.map(|server| server.to_string()).unwrap_or_default().into_bytes()),
        (BOOT_FILE, boot_file.unwrap_or_default().into()),
        (CLASSLESS_ROUTES, routes.collect()),
    ];
    let raw = more.raw.iter().filter_map(|(code, value)| Some((u8::try_from(*code).ok()?, value.clone())));
    named.into_iter().filter(|(_, value)| !value.is_empty()).chain(raw).collect()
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
