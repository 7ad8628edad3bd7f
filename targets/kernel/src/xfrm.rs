//! Routing into IPsec: an xfrm interface, and the policy rule and routes that send it the packets with the
//! IPsec mark.

use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{
    self, DelRoute, DelRule, GetRoute, NewLink, NewRoute, NewRule, SetLink,
};
use netlink_packet_route::link::{AfSpecInet, AfSpecUnspec, InetDevConf, LinkAttribute};
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteType};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use nix::libc;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkXfrm};
pub use southd_tables::kernel::{XFRM_ID, XFRM_MARK};

use crate::netlink::Netlink;
use crate::{Error, address, link, route};

/// The name of the xfrm interface.
pub const XFRM_NAME: &str = "southd-ipsec";
pub(crate) const TABLE: u32 = 8300;
pub(crate) const PRIORITY: u32 = 83;
const MASK: u32 = 0xff00_0000;
/// The interface's MTU. It is high, because the switch enforces the real limit.
const MTU: u32 = 65_000;

/// The desired routing into IPsec.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct IpsecRouting {
    /// One IPv4 and one IPv6 peer, for each family in use. Routes to them are looked up to check the routing.
    pub peers: [Option<IpAddr>; 2],
    /// A link whose egress program drops marked packets. The xfrm interface exists only while that program is
    /// attached to every link that should have it.
    pub guarded: Option<u32>,
}

/// Creates the xfrm interface, down.
pub(crate) async fn create(netlink: &Netlink) -> Result<(), Error> {
    let message = LinkMessageBuilder::<LinkXfrm>::new(XFRM_NAME).if_id(XFRM_ID).mtu(MTU).down().build();
    let created =
        netlink.change("create the xfrm interface", NewLink(message), NLM_F_CREATE | NLM_F_EXCL).await;
    created.map_err(|error| match error.errno() {
        Some(libc::EOPNOTSUPP) => Error::NoModule("xfrm_interface"),
        Some(libc::EEXIST) => Error::Taken(format!("the xfrm identifier {XFRM_ID}")),
        _ => error,
    })
}

pub(crate) async fn raise(netlink: &Netlink, index: u32) -> Result<(), Error> {
    // A decrypted packet passes `rp_filter` only if the reverse lookup uses its mark.
    let mut settings = InetDevConf::default();
    settings.src_vmark = 1;
    let inet = AfSpecUnspec::Inet(vec![AfSpecInet::DevConfRequest(settings)]);
    let message =
        LinkUnspec::new_with_index(index).append_extra_attribute(LinkAttribute::AfSpecUnspec(vec![inet]));
    netlink.change("set src_valid_mark", SetLink(message.build()), 0).await?;
    link::raise(netlink, index).await
}

fn rule(is_ipv4: bool) -> RuleMessage {
    let mut message = RuleMessage::default();
    (message.header.family, message.header.action) = (address::family(is_ipv4), RuleAction::ToTable);
    message.attributes = vec![
        RuleAttribute::Priority(PRIORITY),
        RuleAttribute::FwMark(XFRM_MARK),
        RuleAttribute::FwMask(MASK),
        RuleAttribute::Table(TABLE),
        RuleAttribute::Protocol(route::PROTOCOL.into()),
    ];
    message
}

/// The default route to the xfrm interface. With no `interface`, the unreachable route behind it, which keeps
/// a lookup from falling through to the main table.
fn default_route(is_ipv4: bool, interface: Option<u32>) -> RouteMessage {
    let mut message = route::own(is_ipv4);
    message.header.table = RouteHeader::RT_TABLE_UNSPEC;
    message.attributes.push(RouteAttribute::Table(TABLE));
    match interface {
        Some(index) => message.attributes.extend([RouteAttribute::Priority(1), RouteAttribute::Oif(index)]),
        None => {
            message.header.kind = RouteType::Unreachable;
            message.attributes.push(RouteAttribute::Priority(2));
        }
    }
    message
}

/// Adds a route or a rule, and returns whether it was missing.
async fn add(netlink: &Netlink, action: &'static str, message: RouteNetlinkMessage) -> Result<bool, Error> {
    match netlink.change(action, message, NLM_F_CREATE | NLM_F_EXCL).await {
        Err(error) if error.errno() == Some(libc::EEXIST) => Ok(false),
        result => result.map(|()| true),
    }
}

/// Adds the rule and the unreachable route, after which marked packets go to the xfrm interface or nowhere.
/// Returns the number of changes.
pub(crate) async fn add_rule(netlink: &Netlink, is_ipv4: bool) -> Result<u64, Error> {
    let stop = add(netlink, "add an unreachable route", NewRoute(default_route(is_ipv4, None))).await?;
    Ok(u64::from(stop) + u64::from(add(netlink, "add a routing rule", NewRule(rule(is_ipv4))).await?))
}

/// Routes marked packets for `peer` to the xfrm interface, which must be up. Returns the number of changes.
pub(crate) async fn add_route(netlink: &Netlink, peer: IpAddr, index: u32) -> Result<u64, Error> {
    if is_routed(netlink, peer, index).await {
        return Ok(0);
    }
    let message = NewRoute(default_route(peer.is_ipv4(), Some(index)));
    netlink.change("add the route into IPsec", message, NLM_F_CREATE | NLM_F_REPLACE).await?;
    if is_routed(netlink, peer, index).await { Ok(1) } else { Err(Error::Diverted) }
}

async fn is_routed(netlink: &Netlink, peer: IpAddr, index: u32) -> bool {
    let mut message = RouteMessage::default();
    message.header.address_family = address::family(peer.is_ipv4());
    message.header.destination_prefix_length = if peer.is_ipv4() { 32 } else { 128 };
    message.attributes = vec![RouteAttribute::Destination(peer.into()), RouteAttribute::Mark(XFRM_MARK)];
    let answers = netlink.request("look up a route", GetRoute(message), 0).await.unwrap_or_default();
    answers
        .iter()
        .any(|it| matches!(it, NewRoute(found) if found.attributes.contains(&RouteAttribute::Oif(index))))
}

/// Removes one family's rule and routes. `index` is the xfrm interface's, if that stays.
pub(crate) async fn remove_routing(
    netlink: &Netlink,
    is_ipv4: bool,
    index: Option<u32>,
) -> Result<(), Error> {
    let routes = index.map(Some).into_iter().chain([None]).map(|to| DelRoute(default_route(is_ipv4, to)));
    for message in [DelRule(rule(is_ipv4))].into_iter().chain(routes) {
        match netlink.change("remove the way into IPsec", message, 0).await {
            // It is already gone, or the kernel does not support it.
            Err(error)
                if matches!(
                    error.errno(),
                    Some(libc::ENOENT | libc::ESRCH | libc::EAFNOSUPPORT | libc::EOPNOTSUPP)
                ) => {}
            result => result?,
        }
    }
    Ok(())
}
