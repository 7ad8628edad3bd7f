//! Turns promiscuous mode on and off. southd tags a link with an alternative name when it turns the mode on,
//! and turns it off only on a link with that tag.

use netlink_packet_route::RouteNetlinkMessage::SetLink;
use rtnetlink::LinkUnspec;

use crate::link::{PROMISCUOUS_TAG, set_tag};
use crate::netlink::Netlink;
use crate::{Error, Link};

pub(crate) async fn set(netlink: &Netlink, link: &mut Link, wanted: bool) -> Result<(), Error> {
    let mode = SetLink(LinkUnspec::new_with_index(link.index).promiscuous(wanted).build());
    if wanted && !link.is_promiscuous {
        if !link.has_promiscuous_tag {
            set_tag(netlink, link.index, PROMISCUOUS_TAG, true).await?;
        }
        netlink.change("turn promiscuous mode on", mode, 0).await?;
    } else if !wanted && link.has_promiscuous_tag {
        netlink.change("turn promiscuous mode off", mode, 0).await?;
        set_tag(netlink, link.index, PROMISCUOUS_TAG, false).await?;
    } else {
        return Ok(());
    }
    (link.is_promiscuous, link.has_promiscuous_tag) = (wanted, wanted);
    Ok(())
}
