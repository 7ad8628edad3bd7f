//! Checks, when this crate is compiled, that `southd-tables` has the same numbers as `bpf/layout.h`.

use southd_tables::switch::classifier::{Field, PortKind};
use southd_tables::switch::numbers;

use crate::layout;

const _: () = {
    assert!(numbers::IPSEC_MARK == layout::IPSEC_MARK);
    assert!(numbers::IPSEC_NO_CREDENTIAL == layout::IPSEC_NO_CREDENTIAL);
    assert!(numbers::IPSEC_OVERHEAD == layout::IPSEC_OVERHEAD);
    assert!(numbers::ON_VLAN == layout::ON_VLAN);
    assert!(numbers::PAGE_WORDS == layout::PAGE_WORDS);
    assert!(numbers::SERVICE_PREFIX4 == layout::SERVICE_PREFIX4);
    assert!(numbers::SERVICE_PREFIX6 == layout::SERVICE_PREFIX6);
    assert!(numbers::SERVICE_HOST == layout::SERVICE_HOST);
    assert!(numbers::MAX_ALIAS == layout::MAX_ALIAS);
    assert!(Field::Source4 as u32 == layout::SOURCE4);
    assert!(Field::Source6 as u32 == layout::SOURCE6);
    assert!(Field::Destination4 as u32 == layout::DESTINATION4);
    assert!(Field::Destination6 as u32 == layout::DESTINATION6);
    assert!(Field::SourcePort as u32 == layout::SOURCE_PORT);
    assert!(Field::DestinationPort as u32 == layout::DESTINATION_PORT);
    assert!(Field::Protocol as u32 == layout::PROTOCOL);
    assert!(Field::SourceTag as u32 == layout::SOURCE_TAG);
    assert!(Field::DestinationTag as u32 == layout::DESTINATION_TAG);
    assert!(PortKind::Plain as u32 == layout::PLAIN_PORTS);
    assert!(PortKind::Icmp as u32 == layout::ICMP_PORTS);
    assert!(PortKind::Sctp as u32 == layout::SCTP_PORTS);
    assert!(numbers::MAX_TAGS == layout::MAX_TAGS);
};
