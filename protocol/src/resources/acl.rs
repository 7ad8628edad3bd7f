//! `accessControlLists` (section 3.1.5.1): stateful firewalls, each an ordered list of rules.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::child_reference::child_path;
use crate::fields::{Effect, Fields, Scalar, word};
use crate::{Code, Id, Severity, limits};

#[derive(Debug)]
pub struct Acl {
    /// The rules, in order of priority.
    pub rules: Vec<Rule>,
    pub inbound_default: Action,
    pub outbound_default: Action,
}

#[derive(Debug)]
pub struct Rule {
    pub id: Id,
    pub priority: u16,
    pub direction: Direction,
    pub action: Action,
    pub protocol: Protocol,
    pub source: Addresses,
    pub destination: Addresses,
    pub source_ports: PortRange,
    pub destination_ports: PortRange,
    pub logs: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Inbound,
    Outbound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Any,
    Tcp,
    Udp,
    IcmpV4,
    IcmpV6,
}

/// The source or destination that a rule matches: a prefix, or a tag such as `INTERNET`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addresses {
    Any,
    Prefix(IpNet),
    VirtualNetwork,
    Internet,
    LoadBalancer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortRange {
    /// Every port, and packets that have none.
    Any,
    /// The first and the last port, inclusive.
    Between(u16, u16),
}

impl Acl {
    pub fn default_action(&self, direction: Direction) -> Action {
        match direction {
            Direction::Inbound => self.inbound_default,
            Direction::Outbound => self.outbound_default,
        }
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["ipConfigurations", "subnets"]);
        let mut rules = fields.children("aclRules", limits::ACL_RULES, Rule::read);
        rules.sort_by(|a, b| (a.priority, a.direction, &a.id).cmp(&(b.priority, b.direction, &b.id)));
        for [a, b] in rules.array_windows() {
            if (a.priority, a.direction) == (b.priority, b.direction) && a.action != b.action {
                let property = format!("{}.priority", child_path("aclRules", &b.id));
                let message =
                    format!("{} is also that of {:?}, whose action differs", b.priority, a.id.as_str());
                fields.error(Code::InvalidAclRulePriority, &property, message);
            }
        }
        let mut default = |name, direction| {
            let mut actions =
                rules.iter().filter(|rule| rule.direction == direction).map(|rule| rule.action).peekable();
            let inert = actions.peek().is_some() && actions.all(|action| action == Action::Allow);
            if inert && direction == Direction::Inbound && !fields.has(name) {
                let message = "is absent, so it is Permit, and with only Allow rules nothing is denied; set it to Deny or Permit";
                fields.report(Severity::Warning, name, message);
            }
            fields.optional(name, Code::InvalidAclRuleAction).unwrap_or(Action::Allow)
        };
        let inbound_default = default("inboundDefaultAction", Direction::Inbound);
        let outbound_default = default("outboundDefaultAction", Direction::Outbound);
        Some(Self { rules, inbound_default, outbound_default })
    }
}

impl Rule {
    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        use Code::*;
        fields.keep(&["description"]);
        let logs = fields.optional("logging", InvalidParameterValue) != Some(false);
        // Security tags are refused, because a rule whose tags were ignored would match more than was meant.
        for name in ["sourceSecurityTags", "destinationSecurityTags"] {
            if fields.has_content(name) {
                fields.error(OperationNotSupported, name, "is not supported; use address prefixes");
            }
            fields.note_effect(&[name], Effect::Unsupported);
        }
        fields.require("sourceAddressPrefix", AclRuleNullOrEmptySourceAddressPrefix);
        fields.require("destinationAddressPrefix", AclRuleNullOrEmptyDestinationAddressPrefix);
        fields.require("sourcePortRange", AclRuleNullOrEmptySourcePortRange);
        fields.require("destinationPortRange", AclRuleNullOrEmptyDestinationPortRange);
        let priority = fields.required::<Priority>("priority", InvalidAclRulePriority);
        let direction = fields.required("type", InvalidAclRuleType);
        let action = fields.required("action", InvalidAclRuleAction);
        let protocol = fields.required("protocol", InvalidAclRuleProtocol);
        let source = fields.optional("sourceAddressPrefix", AclRuleInvalidSourceAddressPrefix);
        let destination = fields.optional("destinationAddressPrefix", AclRuleInvalidDestinationAddressPrefix);
        let mut ports = |name, code| match (fields.optional(name, code)?, protocol) {
            (PortRange::Between(..), Some(Protocol::IcmpV4 | Protocol::IcmpV6)) => {
                fields.report(Severity::Warning, name, "has no effect, as ICMP has no ports");
                Some(PortRange::Any)
            }
            (range, _) => Some(range),
        };
        let source_ports = ports("sourcePortRange", AclRuleInvalidSourcePortRange);
        let destination_ports = ports("destinationPortRange", AclRuleInvalidDestinationPortRange);
        let rule = || {
            Some(Self {
                id,
                priority: priority?.0,
                direction: direction?,
                action: action?,
                protocol: protocol?,
                source: source?,
                destination: destination?,
                source_ports: source_ports?,
                destination_ports: destination_ports?,
                logs,
            })
        };
        Self::fail_closed(rule(), fields)
    }

    /// Makes a rule safe if it has a condition that southd does not enforce. An Allow rule is left out, and a Deny rule
    /// matches everything in that respect.
    fn fail_closed(mut rule: Option<Self>, fields: &mut Fields<'_>) -> Option<Self> {
        type Widen = fn(&mut Rule);
        const CONDITIONS: [(&str, &str, Widen); 6] = [
            ("sourceAddressPrefixes", "the rule denies every source", |it| it.source = Addresses::Any),
            ("destinationAddressPrefixes", "the rule denies every destination", |it| {
                it.destination = Addresses::Any
            }),
            ("sourcePortRanges", "the rule denies every source port", |it| it.source_ports = PortRange::Any),
            ("destinationPortRanges", "the rule denies every destination port", |it| {
                it.destination_ports = PortRange::Any
            }),
            ("icmpType", "the rule denies every type", |_| ()),
            ("icmpCode", "the rule denies every code", |_| ()),
        ];
        let denies = rule.as_ref().is_some_and(|rule| rule.action == Action::Deny);
        for (name, result, widen) in CONDITIONS {
            if fields.restricts(name, if denies { result } else { "the rule allows nothing" }) {
                rule = rule.filter(|_| denies);
                rule.iter_mut().for_each(widen);
            }
        }
        rule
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

impl Scalar for Direction {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Inbound", Self::Inbound), ("Outbound", Self::Outbound)])
    }
}

impl Scalar for Action {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Allow", Self::Allow), ("Permit", Self::Allow), ("Deny", Self::Deny)])
    }
}

impl Scalar for Protocol {
    fn parse(text: &str) -> Result<Self, String> {
        use Protocol::*;
        word(
            text,
            &[("TCP", Tcp), ("UDP", Udp), ("ICMPv4", IcmpV4), ("ICMPv6", IcmpV6), ("All", Any), ("*", Any)],
        )
    }
}

impl Scalar for Addresses {
    fn parse(text: &str) -> Result<Self, String> {
        use Addresses::*;
        word(
            text,
            &[
                ("*", Any),
                ("VIRTUALNETWORK", VirtualNetwork),
                ("INTERNET", Internet),
                ("AZURELOADBALANCER", LoadBalancer),
            ],
        )
        .or_else(|_| IpNet::parse(text).map(Prefix))
        .or_else(|_| IpAddr::parse(text).map(|address| Prefix(address.into())))
        .map_err(|_| "is not an address, a prefix, *, VIRTUALNETWORK, INTERNET or AZURELOADBALANCER".into())
    }
}

impl Scalar for PortRange {
    fn parse(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse::<u16>(), last.trim().parse()) {
            _ if text == "*" => Ok(Self::Any),
            (Ok(0 | 1), Ok(u16::MAX)) => Ok(Self::Any),
            (Ok(first), Ok(last)) if first <= last && last > 0 => Ok(Self::Between(first, last)),
            _ => Err("is not a port or a range".into()),
        }
    }
}
