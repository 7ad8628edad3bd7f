//! Turns promiscuous mode on and off. southd tags a link with an alternative name when it turns the mode on,
//! and turns it off only on a link with that tag.

use netlink_packet_route::RouteNetlinkMessage::{DelLinkProp, NewLinkProp, SetLink};
use netlink_packet_route::link::{LinkAttribute, Prop};
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};

use crate::link::PROMISCUOUS_TAG;
use crate::netlink::Netlink;
use crate::{Error, Link};

pub(crate) async fn set(netlink: &Netlink, link: &mut Link, wanted: bool) -> Result<(), Error> {
    let names = LinkAttribute::PropList(vec![Prop::AltIfName(PROMISCUOUS_TAG.into())]);
    let mark = || LinkUnspec::new_with_index(link.index).append_extra_attribute(names.clone()).build();
    let mode = SetLink(LinkUnspec::new_with_index(link.index).promiscuous(wanted).build());
    if wanted && !link.is_promiscuous {
        if !link.has_promiscuous_tag {
            netlink
                .change("name the link", NewLinkProp(mark()), NLM_F_CREATE | NLM_F_EXCL | NLM_F_APPEND)
                .await?;
        }
        netlink.change("turn promiscuous mode on", mode, 0).await?;
    } else if !wanted && link.has_promiscuous_tag {
        netlink.change("turn promiscuous mode off", mode, 0).await?;
        netlink.change("remove a name of the link", DelLinkProp(mark()), 0).await?;
    } else {
        return Ok(());
    }
    (link.is_promiscuous, link.has_promiscuous_tag) = (wanted, wanted);
    Ok(())
}
