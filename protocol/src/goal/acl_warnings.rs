//! Warnings about ACLs that are valid and probably not what was meant: rules that can never match, and ACLs that deny
//! less than they seem to.
//!
//! Each rule is compared with all before it, which is too slow for an agent or a controller. `southd check` does it.

use std::collections::BTreeSet;

use super::Goal;
use crate::child_reference::child_path;
use crate::resources::acl::{Action, Addresses, PortRange, Protocol, Rule, Side};
use crate::resources::{Acl, Nic, Typed};
use crate::{Kind, Problem, Severity};

type Sided<'a> = (&'a Rule, &'a [Side; 2]);

fn covers_addresses(wide: Addresses, narrow: Addresses) -> bool {
    match (wide, narrow) {
        (Addresses::Prefix(wide), Addresses::Prefix(narrow)) => wide.contains(&narrow),
        _ => wide == Addresses::Any || wide == narrow,
    }
}

fn covers_ports(wide: PortRange, narrow: PortRange) -> bool {
    match (wide, narrow) {
        (PortRange::Between(first, last), PortRange::Between(from, to)) => first <= from && to <= last,
        _ => wide == PortRange::Any,
    }
}

fn covers_side(wide: &Side, narrow: &Side) -> bool {
    narrow.ports.iter().all(|it| wide.ports.iter().any(|own| covers_ports(*own, *it)))
        && narrow.addresses.iter().all(|it| wide.addresses.iter().any(|own| covers_addresses(*own, *it)))
        && (wide.addresses.contains(&Addresses::Any) || narrow.tags.iter().all(|tag| wide.tags.contains(tag)))
}

/// Whether one rule matches all that another does.
fn covers((wide, wide_sides): Sided<'_>, (narrow, narrow_sides): Sided<'_>) -> bool {
    // The ports of a rule for all protocols are those of TCP and UDP.
    let misses_sctp = || {
        narrow.protocol == Protocol::SCTP && wide_sides.iter().any(|it| !it.ports.contains(&PortRange::Any))
    };
    wide.direction == narrow.direction
        && (wide.protocol == narrow.protocol || (wide.protocol == Protocol::Any && !misses_sctp()))
        && wide.icmp_type.is_none_or(|it| narrow.icmp_type == Some(it))
        && wide.icmp_code.is_none_or(|it| narrow.icmp_code == Some(it))
        && wide_sides.iter().zip(narrow_sides).all(|(wide, narrow)| covers_side(wide, narrow))
}

/// Whether a rule can match packets of one family.
fn has_family((rule, sides): Sided<'_>, is_ipv4: bool) -> bool {
    let is_other =
        |it: &Addresses| matches!(it, Addresses::Prefix(prefix) if prefix.addr().is_ipv4() != is_ipv4);
    rule.protocol != if is_ipv4 { Protocol::IcmpV6 } else { Protocol::IcmpV4 }
        && sides.iter().all(|side| !side.tags.is_empty() || !side.addresses.iter().all(is_other))
}

/// Whether a rule denies `0.0.0.0/0` while the ACL lets the same traffic through in IPv6.
fn leaves_ipv6_open(acl: &Acl, all: &[Sided<'_>], own @ (rule, sides): Sided<'_>) -> bool {
    let is_everything = |it: &Addresses| matches!(it, Addresses::Prefix(prefix) if prefix.prefix_len() == 0);
    let denies_ipv6 = |other: &Sided<'_>| {
        (other.0.action, other.0.direction) == (Action::Deny, rule.direction) && has_family(*other, false)
    };
    rule.action == Action::Deny
        && acl.default_action(rule.direction) == Action::Allow
        && !has_family(own, false)
        && sides.iter().flat_map(|side| &side.addresses).any(is_everything)
        && !all.iter().any(denies_ipv6)
}

/// What is wrong with the rule at `index`, if anything is.
fn warning(acl: &Acl, all: &[Sided<'_>], index: usize, filters_ipv6: bool) -> Option<String> {
    let own @ (rule, sides) = *all.get(index)?;
    let has_needless =
        |side: &Side| side.addresses.contains(&Addresses::Any) && side.addresses.len() + side.tags.len() > 1;
    let has_needless_ports = |side: &Side| side.ports.contains(&PortRange::Any) && side.ports.len() > 1;
    if !has_family(own, true) && !has_family(own, false) {
        Some("can never match, as its source, its destination and its protocol have no address family in common".into())
    } else if let Some((earlier, _)) = all.iter().take(index).find(|earlier| covers(**earlier, own)) {
        let verb = if earlier.action == Action::Allow { "allows" } else { "denies" };
        let name = earlier.id.as_str();
        Some(format!(
            "can never match, as {name:?} at priority {} {verb} all that it would",
            earlier.priority
        ))
    } else if sides.iter().any(|side| has_needless(side) || has_needless_ports(side)) {
        Some("has * beside a list or a tag, so it matches more than those; leave the * out".into())
    } else if filters_ipv6 && rule.protocol != Protocol::IcmpV4 && leaves_ipv6_open(acl, all, own) {
        Some("denies only IPv4, and its NICs have IPv6 too; write * in place of 0.0.0.0/0".into())
    } else {
        None
    }
}

impl Goal {
    /// The warnings about all ACLs' rules.
    pub fn acl_warnings(&self) -> Vec<Problem> {
        let with_ipv6 = self.all::<Nic>().filter(|(_, nic)| nic.primary(false).is_some());
        let filtering_ipv6: BTreeSet<_> = with_ipv6.flat_map(|(_, nic)| self.acls_of(nic)).collect();
        let mut problems = Vec::new();
        for document in self.of_kind(Kind::AccessControlLists) {
            let Some(acl) = Acl::of(&document.resource) else { continue };
            let sides: Vec<_> = acl.rules.iter().map(Rule::sides).collect();
            let all: Vec<_> = acl.rules.iter().zip(sides.iter().map(AsRef::as_ref)).collect();
            let filters_ipv6 = filtering_ipv6.contains(&document.reference);
            problems.extend(acl.rules.iter().enumerate().filter_map(|(index, rule)| {
                let message = warning(acl, &all, index, filters_ipv6)?;
                let problem = Problem::new(Severity::Warning, child_path("aclRules", &rule.id), message);
                Some(problem.at(document.file.as_ref(), Some(&document.reference)))
            }));
        }
        problems
    }
}
