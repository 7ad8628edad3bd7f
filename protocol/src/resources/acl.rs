//! `accessControlLists` (section 3.1.5.1): stateful firewalls, each an ordered list of rules.

mod conditions;
mod rule;

pub use self::conditions::{Action, Addresses, Direction, PortRange, Protocol};
pub use self::rule::{Rule, Side};
use crate::child_reference::child_path;
use crate::fields::Fields;
use crate::{Code, ResourceRef, Severity, limits};

#[derive(Debug)]
pub struct Acl {
    /// The rules, in order of priority.
    pub rules: Vec<Rule>,
    pub inbound_default: Action,
    pub outbound_default: Action,
    /// Whether the connections that a default action denies go to the flow logs.
    pub logs_default_denials: bool,
    /// The security tags that its rules name, each once.
    pub tags: Vec<ResourceRef>,
}

impl Acl {
    pub fn default_action(&self, direction: Direction) -> Action {
        match direction {
            Direction::Inbound => self.inbound_default,
            Direction::Outbound => self.outbound_default,
        }
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["ipConfigurations", "securityTags", "subnets", "virtualNetworks"]);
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
        let sides = rules.iter().filter_map(|rule| rule.lists.as_deref()).flatten();
        let mut tags: Vec<_> = sides.flat_map(|side| side.tags.iter().cloned()).collect();
        tags.sort();
        tags.dedup();
        let logs_default_denials = fields.flag("logDefaultDenials");
        Some(Self { rules, inbound_default, outbound_default, logs_default_denials, tags })
    }
}
