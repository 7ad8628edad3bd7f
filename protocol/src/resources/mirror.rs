//! `serviceInsertions` (section 3.1.5.16): port mirrors, which copy packets to a collector NIC.

use ipnet::IpNet;

use super::acl::{Addresses, PortRange, Protocol};
use crate::fields::{Fields, Scalar, word};
use crate::{Code, Id, Kind, ResourceRef, limits};

const ELEMENTS: &str = "serviceInsertionElements";

#[derive(Debug)]
pub struct Mirror {
    pub priority: u32,
    /// The rules that select packets. With no rules, every packet is mirrored.
    pub rules: Vec<MirrorRule>,
    pub collector: ResourceRef,
}

#[derive(Debug)]
pub struct MirrorRule {
    pub protocol: Protocol,
    /// The source prefixes. An empty list matches any address, here and in `destinations`.
    pub sources: Vec<IpNet>,
    pub destinations: Vec<IpNet>,
    pub source_ports: PortRange,
    pub destination_ports: PortRange,
}

#[derive(Clone, Copy)]
struct PortMirror;

impl Scalar for PortMirror {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("PortMirror", Self)])
    }
}

impl Mirror {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["ipConfiguration", "ipConfigurations", "subnets"]);
        fields.optional::<PortMirror>("type", Code::InvalidParameterValue);
        let priority = fields.required("priority", Code::InvalidParameterValue);
        // The specification's examples use one name, and its table the other.
        let rules = ["serviceInsertionRules", "rules"]
            .map(|list| fields.children(list, limits::MIRROR_RULES, MirrorRule::read));
        let mut collectors = fields.children(ELEMENTS, limits::MIRROR_RULES, |_, fields| {
            fields.keep(&["description", "name", "order"]);
            fields.require("networkInterface", Code::InvalidResourceReference);
            fields.reference("networkInterface", Kind::NetworkInterfaces)
        });
        if collectors.len() != 1 {
            fields.error(Code::InvalidParameterValue, ELEMENTS, "must name exactly one networkInterface");
        }
        Some(Self {
            priority: priority?,
            rules: rules.into_iter().flatten().collect(),
            collector: collectors.pop()?,
        })
    }
}

impl MirrorRule {
    fn read(_: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["description"]);
        Some(Self {
            protocol: fields.optional("protocol", Code::InvalidParameterValue).unwrap_or(Protocol::Any),
            sources: prefixes(fields, "sourceSubnets"),
            destinations: prefixes(fields, "destinationSubnets"),
            source_ports: ports(
                fields,
                [["sourcePortRangeStart", "sourcePortStart"], ["sourcePortRangeEnd", "sourcePortEnd"]],
            ),
            destination_ports: ports(
                fields,
                [
                    ["destinationPortRangeStart", "destinationPortStart"],
                    ["destinationPortRangeEnd", "destinationPortEnd"],
                ],
            ),
        })
    }
}

fn prefixes(fields: &mut Fields<'_>, name: &'static str) -> Vec<IpNet> {
    let mut prefixes = Vec::new();
    let mut is_any = false;
    for addresses in fields.list(name, limits::MIRROR_PREFIXES, Code::InvalidIPPrefix) {
        match addresses {
            Addresses::Any => is_any = true,
            Addresses::Prefix(prefix) => prefixes.push(prefix),
            _ => fields.error(Code::InvalidIPPrefix, name, "may hold only addresses, prefixes and *"),
        }
    }
    if is_any { Vec::new() } else { prefixes }
}

/// Reads a range of ports. `names` has the two property names for the first port, then the two for the last.
fn ports(fields: &mut Fields<'_>, names: [[&'static str; 2]; 2]) -> PortRange {
    let [first, last] = names.map(|spellings| {
        let [one, other] =
            spellings.map(|name| fields.within_or_unset(name, 1..=u16::MAX, Code::PortValueIsOutOfRange));
        one.or(other)
    });
    match (first, last.or(first)) {
        (None, None) | (None | Some(1), Some(u16::MAX)) | (_, None) => PortRange::Any,
        (first, Some(last)) => {
            if first > Some(last) {
                fields.error(Code::PortValueIsOutOfRange, names[1][0], "is below the first port");
            }
            PortRange::Between(first.unwrap_or(0), last)
        }
    }
}
