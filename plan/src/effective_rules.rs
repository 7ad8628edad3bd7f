//! Effective rules: all ACL rules that filter one NIC, in the order in which a packet meets them, as `southd rules`
//! shows them.

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::acl::{Action, Direction, Rule, Side};
use southd_protocol::resources::{Acl, Nic, VirtualNetwork};

use crate::acl::{deciding_default, merged};

/// What gives a NIC a list of rules. Each list that applies to a packet must allow it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, strum::Display)]
pub enum Layer {
    IpConfiguration,
    SecurityTags,
    Subnet,
    Edge,
}

/// One row of `southd rules`: a rule, or the default action that ends a list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EffectiveRule {
    pub direction: String,
    pub layer: Layer,
    /// The IP configurations, the security tags, the subnets or the network by which the NIC has this ACL.
    pub from: Vec<String>,
    pub acl: ResourceRef,
    /// The rule's `resourceId` and priority. A default action has neither.
    pub rule: Option<String>,
    pub priority: Option<u16>,
    pub action: String,
    pub protocol: String,
    pub icmp_type: Option<u8>,
    pub icmp_code: Option<u8>,
    pub sources: Vec<String>,
    pub source_ports: Vec<String>,
    pub destinations: Vec<String>,
    pub destination_ports: Vec<String>,
}

/// The ACLs of one list, each with what gives it to the NIC.
type List<'a> = (Layer, Vec<(&'a ResourceRef, Vec<String>)>);

/// A NIC's lists, in the order in which an outbound packet meets them.
fn lists<'a>(goal: &'a Goal, nic: &'a Nic) -> Vec<List<'a>> {
    let apart = |layer, users: Vec<(&'a ResourceRef, String)>| {
        let by_acl = users.into_iter().unique().into_group_map().into_iter().sorted();
        by_acl.map(move |acl| (layer, vec![acl]))
    };
    let (ips, network) =
        (nic.ip_configurations.iter(), nic.network().and_then(|it| goal.get::<VirtualNetwork>(it)));
    let own = ips.clone().filter_map(|ip| Some((ip.acl.as_ref()?, ip.id.as_str().into())));
    let subnets = ips
        .filter_map(|ip| Some((network?.subnet(&ip.subnet.id)?.acl.as_ref()?, ip.subnet.id.as_str().into())));
    let edge = network.and_then(|it| Some((it.edge_acl.as_ref()?, nic.network()?.id.as_str().into())));
    let tags = |acl| goal.tags_with_acl(nic, acl).iter().map(|tag| tag.id.as_str().into()).collect();
    apart(Layer::IpConfiguration, own.collect())
        .chain([(Layer::SecurityTags, goal.acls_of_tags(nic).map(|acl| (acl, tags(acl))).collect())])
        .chain(apart(Layer::Subnet, subnets.collect()))
        .chain(apart(Layer::Edge, edge.into_iter().collect()))
        .filter(|(_, acls)| !acls.is_empty())
        .collect()
}

fn addresses(side: &Side) -> Vec<String> {
    side.addresses.iter().map(ToString::to_string).chain(side.tags.iter().map(ResourceRef::path)).collect()
}

fn ports(side: &Side) -> Vec<String> {
    side.ports.iter().map(ToString::to_string).collect()
}

fn rows(goal: &Goal, (layer, named): &List<'_>, direction: Direction) -> Vec<EffectiveRule> {
    let any = || vec!["*".to_owned()];
    let default = |index: usize, action: Action| EffectiveRule {
        direction: format!("{direction:?}"),
        layer: *layer,
        from: named[index].1.clone(),
        acl: named[index].0.clone(),
        rule: None,
        priority: None,
        action: format!("{action:?}"),
        protocol: "All".into(),
        icmp_type: None,
        icmp_code: None,
        sources: any(),
        source_ports: any(),
        destinations: any(),
        destination_ports: any(),
    };
    let acls: Vec<&Acl> = named.iter().map_while(|(name, _)| goal.get(name)).collect();
    if acls.len() < named.len() {
        // A missing ACL denies everything.
        return vec![default(acls.len(), Action::Deny)];
    }
    let row = |(index, _, rule): (usize, usize, &Rule)| {
        let sides = rule.sides();
        EffectiveRule {
            rule: Some(rule.id.as_str().into()),
            priority: Some(rule.priority),
            protocol: rule.protocol.to_string(),
            icmp_type: rule.icmp_type,
            icmp_code: rule.icmp_code,
            sources: addresses(&sides[0]),
            source_ports: ports(&sides[0]),
            destinations: addresses(&sides[1]),
            destination_ports: ports(&sides[1]),
            ..default(index, rule.action)
        }
    };
    let decider = deciding_default(&acls, direction);
    merged(&acls, direction)
        .into_iter()
        .map(row)
        .chain([default(decider, acls[decider].default_action(direction))])
        .collect()
}

/// A NIC's inbound rules, and then its outbound ones.
pub fn of_nic(goal: &Goal, nic: &Nic) -> Vec<EffectiveRule> {
    let lists = lists(goal, nic);
    let inbound = lists.iter().rev().flat_map(|list| rows(goal, list, Direction::Inbound));
    inbound.chain(lists.iter().flat_map(|list| rows(goal, list, Direction::Outbound))).collect()
}
