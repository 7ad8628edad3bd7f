//! One rule of an ACL, with its source and its destination.

use std::borrow::Cow;

use super::conditions::{Action, Addresses, Direction, PortRange, Protocol};
use crate::fields::{Fields, Scalar};
use crate::{Code, Id, Kind, ResourceRef, Severity, limits};

#[derive(Debug)]
pub struct Rule {
    pub id: Id,
    pub priority: u16,
    pub direction: Direction,
    pub action: Action,
    pub protocol: Protocol,
    /// This and the next three are the single prefixes and port ranges. `sides` has all that the rule matches.
    pub source: Addresses,
    pub destination: Addresses,
    pub source_ports: PortRange,
    pub destination_ports: PortRange,
    pub logs: bool,
    pub icmp_type: Option<u8>,
    pub icmp_code: Option<u8>,
    /// The source and the destination, if the rule has any list.
    pub(super) lists: Option<Box<[Side; 2]>>,
}

/// The source or the destination of a rule. It matches an end that has one of its addresses or tags, and one of its
/// ports.
#[derive(Clone, Debug, PartialEq)]
pub struct Side {
    pub addresses: Vec<Addresses>,
    pub tags: Vec<ResourceRef>,
    pub ports: Vec<PortRange>,
}

/// The names of one side's properties, and the specification's errors for them.
struct SideProperties {
    prefix: (&'static str, Code),
    prefixes: &'static str,
    tags: &'static str,
    range: (&'static str, Code),
    ranges: &'static str,
    /// The errors for a missing prefix and a missing range.
    missing: [Code; 2],
}

const SIDES: [SideProperties; 2] = [
    SideProperties {
        prefix: ("sourceAddressPrefix", Code::AclRuleInvalidSourceAddressPrefix),
        prefixes: "sourceAddressPrefixes",
        tags: "sourceSecurityTags",
        range: ("sourcePortRange", Code::AclRuleInvalidSourcePortRange),
        ranges: "sourcePortRanges",
        missing: [Code::AclRuleNullOrEmptySourceAddressPrefix, Code::AclRuleNullOrEmptySourcePortRange],
    },
    SideProperties {
        prefix: ("destinationAddressPrefix", Code::AclRuleInvalidDestinationAddressPrefix),
        prefixes: "destinationAddressPrefixes",
        tags: "destinationSecurityTags",
        range: ("destinationPortRange", Code::AclRuleInvalidDestinationPortRange),
        ranges: "destinationPortRanges",
        missing: [
            Code::AclRuleNullOrEmptyDestinationAddressPrefix,
            Code::AclRuleNullOrEmptyDestinationPortRange,
        ],
    },
];

impl Side {
    fn of(addresses: Addresses, ports: PortRange) -> Self {
        Self { addresses: vec![addresses], tags: Vec::new(), ports: vec![ports] }
    }

    /// Reads the side's lists, and adds them to its single prefix and range. What names nothing matches all.
    fn read(
        fields: &mut Fields<'_>,
        names: &SideProperties,
        (prefix, range): (Option<Addresses>, Option<PortRange>),
        protocol: Protocol,
    ) -> Self {
        [names.prefixes, names.ranges, names.tags].into_iter().for_each(|it| fields.refuse_empty_entries(it));
        let mut addresses = fields.list(names.prefixes, limits::RULE_LIST, names.prefix.1);
        let mut ports = fields.list(names.ranges, limits::RULE_LIST, names.range.1);
        let tags = fields.references(names.tags, limits::SECURITY_TAGS, Kind::SecurityTags);
        ports.retain(|range| applies(fields, names.ranges, *range, protocol));
        addresses.extend(prefix.or((addresses.is_empty() && tags.is_empty()).then_some(Addresses::Any)));
        ports.extend(range.or(ports.is_empty().then_some(PortRange::Any)));
        Self { addresses, tags, ports }
    }
}

/// Whether a range of ports means anything in a protocol. It warns if not.
fn applies(fields: &mut Fields<'_>, name: &str, range: PortRange, protocol: Protocol) -> bool {
    let applies = range == PortRange::Any || protocol.has_ports();
    if !applies {
        let protocol =
            if matches!(protocol, Protocol::Other(_)) { protocol.to_string() } else { "ICMP".into() };
        fields.report(Severity::Warning, name, format!("has no effect, as {protocol} has no ports"));
    }
    applies
}

/// Reads `icmpType` and `icmpCode`.
fn read_icmp(fields: &mut Fields<'_>, protocol: Option<Protocol>) -> [Option<u8>; 2] {
    let is_icmp = matches!(protocol, None | Some(Protocol::IcmpV4 | Protocol::IcmpV6));
    let both = ["icmpType", "icmpCode"].map(|name| {
        if fields.has(name) && !is_icmp {
            fields.error(Code::InvalidAclRuleProtocol, name, "is only for the protocols ICMP and ICMPv6");
        }
        fields.within(name, 0..=u8::MAX, Code::InvalidParameterValue)
    });
    if fields.has("icmpCode") && !fields.has("icmpType") {
        fields.error(Code::InvalidParameterValue, "icmpCode", "needs an icmpType");
    }
    both
}

impl Rule {
    /// The source and the destination.
    pub fn sides(&self) -> Cow<'_, [Side; 2]> {
        let plain =
            || [Side::of(self.source, self.source_ports), Side::of(self.destination, self.destination_ports)];
        self.lists.as_deref().map_or_else(|| Cow::Owned(plain()), Cow::Borrowed)
    }

    /// Whether it has only what the specification's rules have, and so what every release enforces.
    pub fn is_plain(&self) -> bool {
        self.lists.is_none() && self.icmp_type.is_none() && !matches!(self.protocol, Protocol::Other(_))
    }

    pub(super) fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        use Code::*;
        fields.keep(&["description"]);
        let logs = fields.optional("logging", InvalidParameterValue) != Some(false);
        let priority = fields.required::<Priority>("priority", InvalidAclRulePriority);
        let direction = fields.required("type", InvalidAclRuleType);
        let action = fields.required("action", InvalidAclRuleAction);
        let protocol = fields.required("protocol", InvalidAclRuleProtocol);

        let lists = SIDES.iter().flat_map(|side| [side.prefixes, side.tags, side.ranges]);
        let has_lists = lists.filter(|name| fields.has_content(name)).count() > 0;
        // The specification requires all four of a rule that has nothing else.
        let is_plain = !has_lists && !fields.has("icmpType") && !matches!(protocol, Some(Protocol::Other(_)));
        if is_plain {
            SIDES.iter().for_each(|side| fields.require(side.prefix.0, side.missing[0]));
            SIDES.iter().for_each(|side| fields.require(side.range.0, side.missing[1]));
        }
        let known = protocol.unwrap_or(Protocol::Any);
        let [source, destination] = SIDES.each_ref().map(|SideProperties { prefix, range, .. }| {
            let ports = fields.optional(range.0, range.1).filter(|it| applies(fields, range.0, *it, known));
            (fields.optional(prefix.0, prefix.1), ports)
        });
        let conditions = fields.unless_invalid(|fields| {
            let [from, to] = &SIDES;
            let lists = (has_lists || fields.is_survey()).then(|| {
                [Side::read(fields, from, source, known), Side::read(fields, to, destination, known)]
            });
            let icmp = read_icmp(fields, protocol);
            // Such a rule may leave conditions out, so it would match more than was meant.
            if !is_plain {
                let names =
                    SIDES.each_ref().map(|it| [it.prefix.0, it.prefixes, it.tags, it.range.0, it.ranges]);
                fields.refuse_misspellings(names.as_flattened());
            }
            (lists.map(Box::new), icmp)
        });
        // A stored rule may have conditions that cannot be read. It then allows nothing, or denies all of its protocol.
        let ((lists, [icmp_type, icmp_code]), source, destination) = match conditions {
            Some(conditions) => (conditions, source, destination),
            None if action? == Action::Deny => Default::default(),
            None => return None,
        };
        Some(Self {
            id,
            priority: priority?.0,
            direction: direction?,
            action: action?,
            protocol: protocol?,
            source: source.0.unwrap_or(Addresses::Any),
            destination: destination.0.unwrap_or(Addresses::Any),
            source_ports: source.1.unwrap_or(PortRange::Any),
            destination_ports: destination.1.unwrap_or(PortRange::Any),
            logs,
            icmp_type,
            icmp_code,
            lists,
        })
    }
}

struct Priority(u16);

impl Scalar for Priority {
    fn parse(text: &str) -> Result<Self, String> {
        // The specification's table begins at 101, but its own examples use 100.
        match u32::parse(text).map(u16::try_from) {
            Ok(Ok(priority @ 100..=65000)) => Ok(Self(priority)),
            _ => Err("is not a number from 100 to 65000".into()),
        }
    }
}
