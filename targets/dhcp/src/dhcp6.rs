//! The DHCPv6 server (RFC 8415). Requests are parsed in place, because the library's decoder panics on some
//! short options.

use std::net::Ipv6Addr;

use dhcproto::Encodable;
use dhcproto::v6::{
    DhcpOption, DhcpOptions, IAAddr, IANA, Message, MessageType, OptionCode, Status, StatusCode,
};

use crate::lease::{LIFETIME, Lease, Lease6, REBINDING, RENEWAL};

/// The start of a DUID-LL for an Ethernet address.
const DUID_OF_MAC: [u8; 4] = [0, 3, 0, 1];
const LONGEST_DUID: usize = 130;
/// The most addresses that a reply assigns, and withdraws, so that it fits the minimum MTU.
const MOST_GIVEN: usize = 16;
const MOST_WITHDRAWN: usize = 2;

fn options(mut bytes: &[u8], wanted: OptionCode) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let ([a, b, c, d], rest) = bytes.split_first_chunk()?;
        let data;
        (data, bytes) = rest.split_at_checked(u16::from_be_bytes([*c, *d]).into())?;
        Some((u16::from_be_bytes([*a, *b]), data))
    };
    std::iter::from_fn(next).filter(move |(code, _)| *code == u16::from(wanted)).map(|(_, data)| data)
}

pub(crate) fn answer(lease: &Lease, own: &Lease6, bytes: &[u8]) -> Option<Vec<u8>> {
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
    let servers = lease.dns_servers6();
    (!servers.is_empty()).then(|| add(DhcpOption::DomainNameServers(servers)));
    lease.search_list().into_iter().for_each(|list| add(DhcpOption::DomainSearchList(list)));
    reply.to_vec().ok()
}

fn addresses(id: u32, own: &Lease6, withdrawn: &[Ipv6Addr]) -> DhcpOption {
    let given = own.addresses.iter().take(MOST_GIVEN).map(|address| (address.addr(), LIFETIME));
    let all = given.chain(withdrawn.iter().take(MOST_WITHDRAWN).map(|address| (*address, 0)));
    let opts = all.map(|(addr, life)| {
        DhcpOption::IAAddr(IAAddr { addr, preferred_life: life, valid_life: life, opts: DhcpOptions::new() })
    });
    DhcpOption::IANA(IANA { id, t1: RENEWAL, t2: REBINDING, opts: opts.collect() })
}
