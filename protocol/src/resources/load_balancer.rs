//! `loadBalancers` (section 3.1.5.5): VIPs, pools of back ends, and the rules and health checks that join them.

use std::collections::{BTreeSet, HashMap, HashSet};

pub(crate) use super::balancer_lists::FRONTENDS;
use super::balancer_lists::GENERATED_FOR;
use super::balancer_lists::{BALANCING_RULES, NAT_RULES, POOLS};
use super::balancing_rule::{InboundRule, OutboundRule, Siblings, Target};
pub use super::frontend::{Frontend, FrontendAddress};
use super::probe::Probe;
use crate::child_reference::child_path;
use crate::fields::Fields;
use crate::{Code, Id, Kind, ResourceRef, Severity, limits};

pub(crate) const PORTS_PER_BACKEND: &str = "outboundPortsPerBackend";
pub(crate) const BLOCK_SIZE: &str = "outboundPortBlockSize";

/// The lowest port that SNAT uses.
const FIRST_OUTBOUND_PORT: u16 = 1024;
const OUTBOUND_PORTS: u16 = u16::MAX - FIRST_OUTBOUND_PORT + 1;
/// The default size of a SNAT port block. It gives 64 blocks for each VIP.
const DEFAULT_BLOCK_SIZE: u16 = 1008;
const DEFAULT_MAX_BLOCKS: usize = 4;
pub(crate) const SMALLEST_BLOCK: u16 = 16;

/// Whether a block of `size` ports can begin at `first`. A MUX finds a port's block by division, so all have one size
/// and lie end to end.
pub(crate) fn is_block_start(first: u16, size: u16) -> bool {
    first
        .checked_sub(FIRST_OUTBOUND_PORT)
        .is_some_and(|offset| offset.is_multiple_of(size) && OUTBOUND_PORTS - offset >= size)
}

#[derive(Debug)]
pub struct LoadBalancer {
    pub frontends: Vec<Frontend>,
    pub pools: Vec<Id>,
    /// The load-balancing rules, then the inbound NAT rules.
    pub inbound: Vec<InboundRule>,
    pub outbound: Vec<OutboundRule>,
    pub probes: Vec<Probe>,
    /// The number of ports in each back end's SNAT port block.
    pub block_size: u16,
    /// The block size that the user asked for. `block_size` differs from it if this size would move blocks that are in
    /// use.
    pub ports_per_backend: u16,
    /// The most SNAT port blocks that a back end may have on one front end.
    pub max_blocks: usize,
    /// The application gateway whose instances it spreads connections over.
    pub application_gateway: Option<ResourceRef>,
}

impl LoadBalancer {
    pub fn frontend(&self, id: &Id) -> Option<&Frontend> {
        self.frontends.iter().find(|frontend| frontend.id == *id)
    }

    /// The networks whose subnets its outbound NAT rules name, each once.
    pub fn snat_networks(&self) -> BTreeSet<&ResourceRef> {
        self.outbound.iter().flat_map(|rule| &rule.subnets).map(|subnet| &subnet.network).collect()
    }

    /// The first port of each SNAT port block of one VIP.
    pub(crate) fn blocks(&self) -> impl ExactSizeIterator<Item = u16> + Clone + use<> {
        let size = self.block_size;
        (0..OUTBOUND_PORTS / size).map(move |index| FIRST_OUTBOUND_PORT + index * size)
    }

    pub(crate) fn has_block_at(&self, first: u16) -> bool {
        is_block_start(first, self.block_size)
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.require_content(FRONTENDS, Code::InvalidFrontendIPCount);
        let frontends = fields.children(FRONTENDS, limits::FRONTENDS, Frontend::read);
        let pools = fields.children(POOLS, limits::BALANCER_CHILDREN, |id, fields| {
            fields.discard(&["backendIPConfigurations", BALANCING_RULES, "outboundNatRules"]);
            Some(id)
        });
        let probes = fields.children("probes", limits::BALANCER_CHILDREN, Probe::read);
        let siblings =
            Siblings { balancer: fields.owner()?, frontends: &frontends, pools: &pools, probes: &probes };
        let mut inbound = fields.children(BALANCING_RULES, limits::BALANCER_CHILDREN, |id, fields| {
            InboundRule::read_balancing(id, &siblings, fields)
        });
        inbound.extend(fields.children(NAT_RULES, limits::BALANCER_CHILDREN, |id, fields| {
            InboundRule::read_nat(id, &siblings, fields)
        }));
        let outbound = fields.children("outboundNatRules", limits::BALANCER_CHILDREN, |id, fields| {
            OutboundRule::read(id, &siblings, fields)
        });
        let [asked, in_force] = [PORTS_PER_BACKEND, BLOCK_SIZE]
            .map(|name| fields.within(name, SMALLEST_BLOCK..=OUTBOUND_PORTS, Code::InvalidParameterValue));
        let ports_per_backend = asked.unwrap_or(DEFAULT_BLOCK_SIZE);
        let block_size = in_force.unwrap_or(ports_per_backend);
        if block_size != ports_per_backend {
            let message = format!(
                "is {ports_per_backend}, but each back end has the {BLOCK_SIZE} of {block_size}, with which no block moves"
            );
            fields.report(Severity::Warning, PORTS_PER_BACKEND, message);
        }
        let max_blocks =
            fields.within("maxOutboundPortBlocks", 1..=limits::SNAT_BLOCKS, Code::InvalidParameterValue);
        let max_blocks = max_blocks.unwrap_or(DEFAULT_MAX_BLOCKS);
        let application_gateway = fields.reference(GENERATED_FOR, Kind::ApplicationGateways);
        let balancer = Self {
            frontends,
            pools,
            inbound,
            outbound,
            probes,
            block_size,
            ports_per_backend,
            max_blocks,
            application_gateway,
        };
        balancer.refuse_shared_addresses(fields);
        balancer.refuse_shared_ports(fields);
        balancer.warn_of_shared_backend_ports(fields);
        Some(balancer)
    }

    fn refuse_shared_addresses(&self, fields: &mut Fields<'_>) {
        let (mut public, mut private) = (HashSet::new(), HashSet::new());
        for frontend in &self.frontends {
            let (is_new, code) = match &frontend.address {
                FrontendAddress::Public(reference) => (public.insert(reference), Code::PublicIPAddressInUse),
                FrontendAddress::InSubnet(_, address) => {
                    (address.is_none_or(|address| private.insert(address)), Code::PrivateIPAddressInUse)
                }
            };
            if !is_new {
                fields.error(code, &child_path(FRONTENDS, &frontend.id), "has another front end's address");
            }
        }
    }

    /// Warns of two rules that lead to the same port of one pool. The specification refuses this, but it harms only a
    /// client that uses one source port for both at once.
    fn warn_of_shared_backend_ports(&self, fields: &mut Fields<'_>) {
        let mut taken = HashMap::new();
        for rule in self.inbound.iter().filter(|rule| !rule.is_floating) {
            let Target::Pool { pool: Some(pool), .. } = &rule.target else { continue };
            let ends = rule.listeners().map(|(protocol, port)| (pool, protocol, rule.backend_port.or(port)));
            let others = ends.filter_map(|end| taken.insert(end, rule));
            if let Some(other) = others.filter(|other| other.frontend_port != rule.frontend_port).last() {
                let message = format!(
                    "is also that of the rule {:?}, so one client port cannot use both at once",
                    other.id.as_str()
                );
                fields.report(Severity::Warning, &rule.property("backendPort"), message);
            }
        }
    }

    fn refuse_shared_ports(&self, fields: &mut Fields<'_>) {
        let mut taken = HashMap::new();
        for rule in &self.inbound {
            let endpoints = rule.frontends.iter().flat_map(|id| rule.listeners().map(move |at| (id, at)));
            if let Some(other) = endpoints.filter_map(|endpoint| taken.insert(endpoint, &rule.id)).last() {
                let message = format!("is also that of the rule {:?}", other.as_str());
                fields.error(Code::RulesUseSameFrontendPort, &rule.property("frontendPort"), message);
            }
        }
    }
}

impl InboundRule {
    pub(crate) fn property(&self, name: &str) -> String {
        let list = if matches!(self.target, Target::Pool { .. }) { BALANCING_RULES } else { NAT_RULES };
        format!("{}.{name}", child_path(list, &self.id))
    }
}
