//! The DHCPv6 server (RFC 8415). Requests are parsed in place, because the library's decoder panics on some
//! short options.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use dhcproto::Encodable;
use dhcproto::v6::{
    DhcpOption, DhcpOptions, IAAddr, IANA, Message, MessageType, OptionCode, Status, StatusCode,
};

use crate::lease::{LIFETIME, Lease, Lease6, REBINDING, RENEWAL};
use crate::options::{FamilyOptions, labels, octets};

/// The start of a DUID-LL for an Ethernet address.
const DUID_OF_MAC: [u8; 4] = [0, 3, 0, 1];
const LONGEST_DUID: usize = 130;
/// The most addresses that a reply assigns, and withdraws, so that it fits the minimum MTU.
const MOST_GIVEN: usize = 16;
const MOST_WITHDRAWN: usize = 2;

const SNTP_SERVERS: u16 = 31;
const CLIENT_FQDN: u16 = 39;
const NTP_SERVER: u16 = 56;
const BOOT_FILE_URL: u16 = 59;
const ARCHITECTURE: u16 = 61;
/// The suboption of `NTP_SERVER` for a unicast address.
const NTP_ADDRESS: u16 = 1;
/// The flag of `CLIENT_FQDN` which says that the server updates no DNS record.
const NO_UPDATES: u8 = 4;

pub(crate) fn encode_option(code: u16, value: &[u8]) -> Vec<u8> {
    [&code.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

pub(crate) fn options(mut bytes: &[u8], wanted: OptionCode) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let ([a, b, c, d], rest) = bytes.split_first_chunk()?;
        let data;
        (data, bytes) = rest.split_at_checked(u16::from_be_bytes([*c, *d]).into())?;
        Some((u16::from_be_bytes([*a, *b]), data))
    };
    std::iter::from_fn(next).filter(move |(code, _)| *code == u16::from(wanted)).map(|(_, data)| data)
}

pub(crate) fn answer(lease: &Lease, own: &Lease6, more: &FamilyOptions, bytes: &[u8]) -> Option<Vec<u8>> {
    use MessageType::*;
    let ([kind, id @ ..], body) = bytes.split_first_chunk::<4>()?;
    let (kind, option) = (MessageType::from(*kind), |code| options(body, code).next());
    let server = [&DUID_OF_MAC[..], &lease.server_mac].concat();
    let client = option(OptionCode::ClientId).filter(|duid| duid.len() <= LONGEST_DUID);
    if option(OptionCode::ServerId).is_some_and(|chosen| chosen != server)
        || (client.is_none() && kind != InformationRequest)
    {
        return None;
    }
    // An IA_NA has its IAID, T1 and T2, and then its options.
    let association = option(OptionCode::IANA).and_then(<[u8]>::split_first_chunk::<12>);
    let held = association.iter().flat_map(|(_, inner)| options(inner, OptionCode::IAAddr));
    let held = held.filter_map(|address| Some(Ipv6Addr::from(*address.first_chunk::<16>()?)));
    let stale: Vec<_> = held.filter(|held| own.addresses.iter().all(|own| own.addr() != *held)).collect();

    let is_rapid = kind == Solicit && option(OptionCode::RapidCommit).is_some();
    let mut reply = Message::new_with_id(if kind == Solicit && !is_rapid { Advertise } else { Reply }, *id);
    let mut add = |option| reply.opts_mut().insert(option);
    add(DhcpOption::ServerId(server));
    client.into_iter().for_each(|duid| add(DhcpOption::ClientId(duid.into())));
    let status = |status| DhcpOption::StatusCode(StatusCode { status, msg: String::new() });
    match kind {
        Solicit | Request | Renew | Rebind => {
            let id = u32::from_be_bytes(*association?.0.first_chunk()?);
            add(addresses(id, own, if matches!(kind, Renew | Rebind) { &stale } else { &[] }));
            is_rapid.then(|| add(DhcpOption::RapidCommit));
        }
        Confirm => add(status(if stale.is_empty() { Status::Success } else { Status::NotOnLink })),
        Release | Decline => add(status(Status::Success)),
        InformationRequest => add(DhcpOption::InformationRefreshTime(RENEWAL)),
        _ => return None,
    }
    let (encoded, servers) = (encode_settings(more, body), lease.dns_servers6());
    let servers = (!servers.is_empty()).then_some(DhcpOption::DomainNameServers(servers));
    let settings = servers.into_iter().chain(lease.search_list().map(DhcpOption::DomainSearchList));
    settings.filter(|it| !encoded.contains_key(&OptionCode::from(it).into())).for_each(add);
    let mut message = reply.to_vec().ok()?;
    for option in encoded.iter().map(|(code, value)| encode_option(*code, value)) {
        if message.len() + option.len() <= lease.room() {
            message.extend(option);
        }
    }
    Some(message)
}

/// The options that come from `more`, by their codes. `request` has those that the client sent.
fn encode_settings(more: &FamilyOptions, request: &[u8]) -> BTreeMap<u16, Vec<u8>> {
    let sent = |code: OptionCode| options(request, code).next();
    let [class, architecture] =
        [OptionCode::UserClass, ARCHITECTURE.into()].map(|it| sent(it).unwrap_or_default());
    let url = more.boot.file_for(class, architecture).and_then(|file| match file.contains("://") {
        true => Some(file.to_owned()),
        false => Some(format!("tftp://[{}]/{}", more.boot.server?, file.trim_start_matches('/'))),
    });
    // A name with a dot is fully qualified, and so ends in the root's label (RFC 4704, 4.2).
    let name = more.host_name.as_ref().filter(|_| sent(CLIENT_FQDN.into()).is_some());
    let name = name.map(|name| [vec![NO_UPDATES], labels(name), vec![0; name.contains('.').into()]].concat());
    let named = [
        (SNTP_SERVERS, more.ntp_servers.iter().flat_map(octets).collect()),
        (CLIENT_FQDN, name.unwrap_or_default()),
        (
            NTP_SERVER,
            more.ntp_servers.iter().flat_map(|it| encode_option(NTP_ADDRESS, &octets(it))).collect(),
        ),
        (BOOT_FILE_URL, url.unwrap_or_default().into_bytes()),
    ];
    named.into_iter().filter(|(_, value)| !value.is_empty()).chain(more.raw.iter().cloned()).collect()
}

fn addresses(id: u32, own: &Lease6, withdrawn: &[Ipv6Addr]) -> DhcpOption {
    let given = own.addresses.iter().take(MOST_GIVEN).map(|address| (address.addr(), LIFETIME));
    let all = given.chain(withdrawn.iter().take(MOST_WITHDRAWN).map(|address| (*address, 0)));
    let opts = all.map(|(addr, life)| {
        DhcpOption::IAAddr(IAAddr { addr, preferred_life: life, valid_life: life, opts: DhcpOptions::new() })
    });
    DhcpOption::IANA(IANA { id, t1: RENEWAL, t2: REBINDING, opts: opts.collect() })
}
