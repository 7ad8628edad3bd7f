//! Allocates a block of SNAT ports to each back end of an outbound NAT rule.
//!
//! The search begins at the back end's address modulo the number of blocks, so neighbouring addresses do not collide.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};

use super::claims::Claim;
use super::{Derived, Goal};
use crate::read::Entry;
use crate::resources::load_balancer::{FRONTENDS, FrontendAddress};
use crate::resources::network_interface::{IpConfiguration, PORT_BLOCKS, PortBlock};
use crate::resources::{LoadBalancer, Nic, PublicIp, Typed};
use crate::{ChildRef, Document, Id, Kind, ResourceRef};

/// The goal as it will be after a change.
pub(super) struct GoalAfter<'a> {
    pub new: HashMap<ResourceRef, Arc<Document>>,
    pub held: &'a Goal,
}

/// What one outbound rule requires of an IP configuration: a block on any one of these front ends.
pub(super) struct Need<'a> {
    pub reference: &'a ResourceRef,
    pub balancer: &'a LoadBalancer,
    pub frontends: Vec<&'a Id>,
}

impl Need<'_> {
    pub(super) fn is_met_by(&self, block: &PortBlock) -> bool {
        block.frontend.parent == *self.reference
            && self.frontends.contains(&&block.frontend.id)
            && self.balancer.has_block_at(block.first)
    }
}

impl GoalAfter<'_> {
    fn get<T: Typed>(&self, reference: &ResourceRef) -> Option<&T> {
        T::of(&self.new.get(reference).or_else(|| self.held.document(reference))?.resource)
    }

    pub(super) fn needs<'a>(&'a self, ip: &'a IpConfiguration) -> Vec<Need<'a>> {
        let mut needs = Vec::new();
        for pool in ip.pools() {
            let Some(balancer) = self.get::<LoadBalancer>(&pool.parent) else { continue };
            let in_family = |id: &&Id| {
                let vip = balancer.frontend(id).and_then(|frontend| match &frontend.address {
                    FrontendAddress::Public(public) => self.get::<PublicIp>(public)?.address,
                    FrontendAddress::InSubnet(_, address) => *address,
                });
                vip.zip(ip.address).is_some_and(|(vip, own)| vip.is_ipv4() == own.is_ipv4())
            };
            for rule in balancer.outbound.iter().filter(|rule| rule.pool == pool.id && rule.has_ports()) {
                let frontends: Vec<_> = rule.frontends.iter().filter(in_family).collect();
                needs.extend((!frontends.is_empty()).then_some(Need {
                    reference: &pool.parent,
                    balancer,
                    frontends,
                }));
            }
        }
        needs
    }

    /// The blocks that an IP configuration was given, or had, and still has a use for.
    fn kept(&self, nic: &ResourceRef, ip: &IpConfiguration) -> Vec<PortBlock> {
        let before = self.held.get::<Nic>(nic).into_iter().flat_map(|nic| &nic.ip_configurations);
        let before = before.filter(|before| before.id == ip.id).flat_map(IpConfiguration::port_blocks);
        let (mut needs, mut kept) = (self.needs(ip), Vec::new());
        for block in ip.port_blocks().iter().chain(before) {
            // An agent is not sent the load balancers of other hosts' NICs, so it keeps such blocks as they are.
            let parent = &block.frontend.parent;
            let is_unknown = self.get::<LoadBalancer>(parent).is_none()
                && ip.pools().iter().any(|pool| pool.parent == *parent);
            let met = needs.extract_if(.., |need| need.is_met_by(block)).count();
            if met > 0
                || (is_unknown && !kept.iter().any(|other: &PortBlock| other.frontend == block.frontend))
            {
                kept.push(block.clone());
            }
        }
        kept
    }
}

/// Gives the NICs among `documents` their blocks, and adds those of `held` whose blocks must change with them.
pub(super) fn allocate(documents: &mut Vec<Arc<Document>>, held: &Goal) -> Vec<Derived> {
    let is_concerned = |document: &Document| match Nic::of(&document.resource) {
        Some(nic) => {
            nic.ip_configurations.iter().any(|ip| !ip.pools().is_empty() || !ip.port_blocks().is_empty())
        }
        None => matches!(document.reference.kind, Kind::LoadBalancers | Kind::PublicIpAddresses),
    };
    let new = documents.iter().filter(|document| {
        is_concerned(document) || held.document(&document.reference).is_some_and(|old| is_concerned(old))
    });
    let after = GoalAfter { new: new.map(|new| (new.reference.clone(), new.clone())).collect(), held };
    let balancers = after.new.keys().flat_map(|reference| held.referrers(reference).chain([reference]));
    let members =
        balancers.filter(|it| it.kind == Kind::LoadBalancers).flat_map(|balancer| held.nics_of(balancer));
    let mut nics: BTreeMap<_, _> = members.filter_map(|(nic, _)| Some((nic, held.document(nic)?))).collect();
    nics.extend(after.new.iter().filter(|(reference, _)| reference.kind == Kind::NetworkInterfaces));

    let mut all = Vec::new();
    for (reference, document) in &nics {
        let ips = Nic::of(&document.resource).into_iter().flat_map(|nic| &nic.ip_configurations);
        all.extend(ips.map(|ip| (*reference, ip, after.kept(reference, ip))));
    }
    let mut taken: BTreeSet<_> = all.iter().flat_map(|(.., blocks)| blocks).map(Claim::port_block).collect();
    // Every back end tries its first choice before any tries a second, so one collision moves only one block.
    for reach in [1, usize::MAX] {
        for (_, ip, blocks) in &mut all {
            for need in after.needs(ip) {
                if blocks.iter().any(|block| need.is_met_by(block)) {
                    continue;
                }
                blocks.extend(candidates(&need, ip.address, reach).find(|block| {
                    let claim = Claim::port_block(block);
                    held.claims.holder(&claim).is_none_or(|holder| nics.contains_key(holder))
                        && taken.insert(claim)
                }));
            }
        }
    }

    all.retain(|(_, ip, blocks)| ip.port_blocks() != blocks);
    let (mut edited, mut derived) = (BTreeMap::new(), Vec::new());
    for changes in all.chunk_by(|a, b| a.0 == b.0) {
        let Some((nic, document)) = changes.first().and_then(|(nic, ..)| nics.get_key_value(nic)) else {
            continue;
        };
        let values = changes.iter().map(|(_, ip, blocks)| {
            Derived::in_child(nic, "ipConfigurations", &ip.id, PORT_BLOCKS, to_json(blocks))
        });
        let values: Vec<_> = values.collect();
        if let Entry::Valid(filled) =
            document.edited(|json| values.iter().for_each(|value| value.write(json)))
        {
            edited.insert((*nic).clone(), filled);
            derived.extend(values);
        }
    }
    for document in documents.iter_mut() {
        if let Some(filled) = edited.remove(&document.reference) {
            *document = filled;
        }
    }
    documents.extend(edited.into_values());
    derived
}

/// The first `reach` blocks to try on each front end.
fn candidates(need: &Need<'_>, address: Option<IpAddr>, reach: usize) -> impl Iterator<Item = PortBlock> {
    let number = match address {
        Some(IpAddr::V4(address)) => address.to_bits(),
        Some(IpAddr::V6(address)) => address.to_bits() as u32,
        None => 0,
    };
    let blocks = need.balancer.blocks();
    let count = blocks.len();
    need.frontends.iter().flat_map(move |id| {
        let frontend = ChildRef { parent: need.reference.clone(), list: FRONTENDS, id: (*id).clone() };
        let firsts = blocks.clone().cycle().skip(number as usize % count).take(count.min(reach));
        firsts.map(move |first| PortBlock { frontend: frontend.clone(), first })
    })
}

fn to_json(blocks: &[PortBlock]) -> Value {
    let entry = |block: &PortBlock| json!({"frontendIPConfiguration": {"resourceRef": block.frontend.path()}, "firstPort": block.first});
    blocks.iter().map(entry).collect()
}
