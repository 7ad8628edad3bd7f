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
use crate::resources::balancing_rule::OutboundRule;
use crate::resources::load_balancer::{FRONTENDS, FrontendAddress};
use crate::resources::network_interface::{IpConfiguration, PORT_BLOCKS, PortBlock};
use crate::resources::{LoadBalancer, Nic, PublicIp, Typed};
use crate::{ChildRef, Document, Id, Kind, ResourceRef};

/// The goal as it will be after a change.
pub(super) struct GoalAfter<'a> {
    new: HashMap<ResourceRef, Arc<Document>>,
    /// The load balancers that are being deleted.
    going: Vec<&'a ResourceRef>,
    /// The new load balancers that give subnets SNAT, by network.
    snat_balancers: HashMap<ResourceRef, Vec<ResourceRef>>,
    held: &'a Goal,
}

/// What one outbound rule requires of an IP configuration: a block on any one of these front ends.
pub(super) struct Need<'a> {
    pub reference: &'a ResourceRef,
    pub balancer: &'a LoadBalancer,
    pub frontends: Vec<&'a Id>,
    /// Whether this node cannot tell if the rule applies. It then keeps a block, but allocates none.
    pub is_unsure: bool,
}

impl Need<'_> {
    pub(super) fn is_met_by(&self, block: &PortBlock) -> bool {
        block.frontend.parent == *self.reference
            && self.frontends.contains(&&block.frontend.id)
            && self.balancer.has_block_at(block.first)
    }
}

impl<'a> GoalAfter<'a> {
    pub(super) fn unchanged(held: &'a Goal) -> Self {
        Self { new: HashMap::new(), going: Vec::new(), snat_balancers: HashMap::new(), held }
    }

    fn get<T: Typed>(&self, reference: &ResourceRef) -> Option<&T> {
        let document = self.new.get(reference).or_else(|| self.held.document(reference));
        T::of(&document.filter(|_| !self.going.contains(&reference))?.resource)
    }

    fn snat_balancers(&self, network: &ResourceRef) -> BTreeSet<&ResourceRef> {
        self.held
            .snat_balancers(network)
            .chain(self.snat_balancers.get(network).into_iter().flatten())
            .collect()
    }

    /// The needs of an IP configuration under those of a load balancer's rules that `applies` picks.
    fn needs_under<'b>(
        &'b self,
        ip: &IpConfiguration,
        reference: &'b ResourceRef,
        applies: impl Fn(&OutboundRule) -> bool,
    ) -> Vec<Need<'b>> {
        let Some(balancer) = self.get::<LoadBalancer>(reference) else { return Vec::new() };
        let in_family = |id: &&Id| {
            let vip = balancer.frontend(id).and_then(|frontend| match &frontend.address {
                FrontendAddress::Public(public) => self.get::<PublicIp>(public)?.address,
                FrontendAddress::InSubnet(_, address) => *address,
            });
            vip.zip(ip.address).is_some_and(|(vip, own)| vip.is_ipv4() == own.is_ipv4())
        };
        let rules = balancer.outbound.iter().filter(|rule| rule.has_ports() && applies(rule));
        let frontends = rules.map(|rule| Vec::from_iter(rule.frontends.iter().filter(in_family)));
        frontends
            .filter(|it| !it.is_empty())
            .map(|frontends| Need { reference, balancer, frontends, is_unsure: false })
            .collect()
    }

    /// A subnet's rule serves only the addresses that have neither a public address nor a pool's rule.
    pub(super) fn needs<'b>(&'b self, ip: &'b IpConfiguration) -> Vec<Need<'b>> {
        let of_pool =
            |pool: &'b ChildRef| self.needs_under(ip, &pool.parent, |rule| rule.pool() == Some(&pool.id));
        let needs: Vec<_> = ip.pools().iter().flat_map(of_pool).collect();
        if !needs.is_empty() || ip.public().is_some() {
            return needs;
        }
        let is_unsure = ip.pools().iter().any(|pool| self.get::<LoadBalancer>(&pool.parent).is_none());
        let balancers = self.snat_balancers(&ip.subnet.network).into_iter();
        let needs =
            balancers.flat_map(|it| self.needs_under(ip, it, |rule| rule.subnets.contains(&ip.subnet)));
        needs.map(|need| Need { is_unsure, ..need }).collect()
    }

    /// The blocks that an IP configuration was given, or had, and still has a use for.
    fn kept(&self, nic: &ResourceRef, ip: &IpConfiguration) -> Vec<PortBlock> {
        let before = self.held.get::<Nic>(nic).into_iter().flat_map(|nic| &nic.ip_configurations);
        let before = before.filter(|before| before.id == ip.id).flat_map(IpConfiguration::port_blocks);
        let (mut needs, mut kept) = (self.needs(ip), Vec::<PortBlock>::new());
        for block in ip.port_blocks().iter().chain(before) {
            // If any blocks are given on a front end, they replace all that it had there.
            let is_sibling = |other: &&PortBlock| other.frontend == block.frontend;
            let siblings = kept.iter().filter(is_sibling).count();
            let is_replaced =
                !ip.port_blocks().contains(block) && ip.port_blocks().iter().any(|it| is_sibling(&it));
            if siblings > 0 {
                let fits = |balancer: &LoadBalancer| {
                    balancer.has_block_at(block.first) && siblings < balancer.max_blocks
                };
                let is_further = !is_replaced
                    && !kept.contains(block)
                    && self.get(&block.frontend.parent).is_none_or(fits);
                kept.extend(is_further.then(|| block.clone()));
                continue;
            }
            // An agent is not sent the load balancers of other hosts' NICs, so it keeps such blocks as they are.
            let parent = &block.frontend.parent;
            let is_unknown = self.get::<LoadBalancer>(parent).is_none()
                && !self.going.contains(&parent)
                && (ip.port_blocks().contains(block) || ip.pools().iter().any(|pool| pool.parent == *parent));
            let met = needs.extract_if(.., |need| need.is_met_by(block)).count();
            if met > 0 || is_unknown {
                kept.push(block.clone());
            }
        }
        kept
    }
}

/// Gives the NICs among `documents` their blocks, and adds those of `held` whose blocks must change with them.
pub(super) fn allocate(
    documents: &mut Vec<Arc<Document>>,
    held: &Goal,
    going: &[ResourceRef],
) -> Vec<Derived> {
    let mut after = GoalAfter::unchanged(held);
    after.going.extend(
        going
            .iter()
            .filter(|it| held.get::<LoadBalancer>(it).is_some_and(|it| !it.snat_networks().is_empty())),
    );
    for (reference, balancer) in
        documents.iter().filter_map(|it| Some((&it.reference, LoadBalancer::of(&it.resource)?)))
    {
        for network in balancer.snat_networks() {
            after.snat_balancers.entry(network.clone()).or_default().push(reference.clone());
        }
    }
    let is_concerned = |document: &Document| match Nic::of(&document.resource) {
        Some(nic) => {
            nic.ip_configurations.iter().any(|ip| !ip.pools().is_empty() || !ip.port_blocks().is_empty())
                || nic.network().is_some_and(|network| !after.snat_balancers(network).is_empty())
        }
        None => matches!(document.reference.kind, Kind::LoadBalancers | Kind::PublicIpAddresses),
    };
    let new = documents.iter().filter(|document| {
        is_concerned(document) || held.document(&document.reference).is_some_and(|old| is_concerned(old))
    });
    after.new = new.map(|new| (new.reference.clone(), new.clone())).collect();
    let changed = after.new.keys().flat_map(|reference| held.referrers(reference).chain([reference]));
    let balancers: BTreeSet<_> =
        changed.chain(after.going.iter().copied()).filter(|it| it.kind == Kind::LoadBalancers).collect();
    let versions = balancers
        .into_iter()
        .flat_map(|it| held.get(it).into_iter().chain(after.get(it)).map(move |version| (it, version)));
    let members = versions.flat_map(|(reference, balancer)| held.members_of(reference, balancer));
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
                if need.is_unsure || blocks.iter().any(|block| need.is_met_by(block)) {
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

impl Goal {
    /// A NIC with one more block for each address of one family, where its load balancer allows that. A quarter of each
    /// VIP's blocks is kept for new back ends.
    pub fn with_further_blocks(&self, reference: &ResourceRef, is_ipv6: bool) -> Option<Arc<Document>> {
        let (after, mut derived, mut taken) = (GoalAfter::unchanged(self), Vec::new(), BTreeSet::new());
        let ips = &self.get::<Nic>(reference)?.ip_configurations;
        for ip in ips.iter().filter(|ip| ip.address.is_some_and(|it| it.is_ipv6() == is_ipv6)) {
            let mut blocks = ip.port_blocks().to_vec();
            for need in after.needs(ip) {
                let Some(first) = ip.port_blocks().iter().find(|block| need.is_met_by(block)) else {
                    continue;
                };
                let count =
                    |blocks: &[PortBlock]| blocks.iter().filter(|it| it.frontend == first.frontend).count();
                if count(&blocks) > count(ip.port_blocks()) || count(&blocks) >= need.balancer.max_blocks {
                    continue;
                }
                let all = need.balancer.blocks().map(|start| PortBlock { first: start, ..first.clone() });
                let is_free = |claim: &Claim| self.claims.holder(claim).is_none() && !taken.contains(claim);
                let mut free: Vec<_> = all.filter(|block| is_free(&Claim::port_block(block))).collect();
                if 4 * free.len().saturating_sub(1) >= need.balancer.blocks().len() {
                    taken.extend(free.last().map(Claim::port_block));
                    blocks.extend(free.pop());
                }
            }
            if blocks != ip.port_blocks() {
                derived.push(Derived::in_child(
                    reference,
                    "ipConfigurations",
                    &ip.id,
                    PORT_BLOCKS,
                    to_json(&blocks),
                ));
            }
        }
        let document = self.document(reference).filter(|_| !derived.is_empty())?;
        document.edited(|json| derived.iter().for_each(|value| value.write(json))).into_result().ok()
    }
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
