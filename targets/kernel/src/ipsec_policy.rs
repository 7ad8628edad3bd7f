//! Finds out whether the operator's own IPsec policies apply to this host's tunnel packets.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NlasIterator};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_XFRM;

const XFRM_MSG_GETPOLICY: u16 = 0x15;
const HEADER: usize = 16;
/// The size of `struct xfrm_userpolicy_info`, and the offsets of its fields.
const POLICY: usize = 168;
const SOURCE: usize = 16;
const FAMILY: usize = 40;
const SOURCE_PREFIX: usize = 43;
const PROTOCOL: usize = 44;
const DIRECTION: usize = 160;
const ACTION: usize = 161;
const POLICY_OUT: u8 = 1;
const XFRMA_TMPL: u16 = 5;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;

/// The source prefix of a policy that encrypts or blocks outbound UDP. One with a mark or an interface ID, as southd's
/// own have, applies to no plain packet.
fn protected_sources(message: &[u8]) -> Option<IpNet> {
    let (policy, attributes) = message.split_at_checked(POLICY)?;
    let kinds = Vec::from_iter(NlasIterator::new(attributes).flatten().map(|attribute| attribute.kind()));
    let applies = policy[DIRECTION] == POLICY_OUT
        && [0, nix::libc::IPPROTO_UDP].contains(&policy[PROTOCOL].into())
        && (policy[ACTION] != 0 || kinds.contains(&XFRMA_TMPL))
        && !kinds.iter().any(|kind| [XFRMA_MARK, XFRMA_IF_ID].contains(kind));
    let source = match u16::from_ne_bytes(*policy[FAMILY..].first_chunk()?).into() {
        nix::libc::AF_INET => IpAddr::from(*policy[SOURCE..].first_chunk::<4>()?),
        _ => IpAddr::from(*policy[SOURCE..].first_chunk::<16>()?),
    };
    IpNet::new(source, policy[SOURCE_PREFIX]).ok().filter(|_| applies)
}

/// Whether an IPsec policy that is not southd's may apply to UDP from any of these addresses.
pub fn has_ipsec_policy_for(sources: &[IpAddr]) -> io::Result<bool> {
    let socket = match Socket::new(NETLINK_XFRM) {
        Err(error) if error.raw_os_error() == Some(nix::libc::EPROTONOSUPPORT) => return Ok(false),
        socket => socket?,
    };
    let [kind, flags] = [XFRM_MSG_GETPOLICY, NLM_F_REQUEST | NLM_F_DUMP].map(u16::to_ne_bytes);
    socket.send(&[&(HEADER as u32).to_ne_bytes()[..], &kind, &flags, &[0; 8]].concat(), 0)?;
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while let Some(&[a, b, c, d, e, f]) = rest.first_chunk() {
            let length = u32::from_ne_bytes([a, b, c, d]) as usize;
            let message = rest.get(HEADER..length).ok_or(io::ErrorKind::InvalidData)?;
            match u16::from_ne_bytes([e, f]) {
                NLMSG_DONE => return Ok(false),
                NLMSG_ERROR => return Err(io::Error::other("the kernel refuses to list them")),
                _ if protected_sources(message)
                    .is_some_and(|it| sources.iter().any(|own| it.contains(own))) =>
                {
                    return Ok(true);
                }
                _ => rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default(),
            }
        }
    }
}
