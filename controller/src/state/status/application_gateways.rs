//! The state of an application gateway, from its instances and from the load balancer in front of them.

use std::collections::BTreeSet;
use std::sync::Arc;

use southd_protocol::resources::ApplicationGateway;
use southd_protocol::status::{ConfigurationState, Finding, StateCode};
use southd_protocol::text::counted;
use southd_protocol::{Document, Kind, ResourceRef};

use super::balancing::of_balancer;
use super::reader::{StatusReader, merged};

/// The state, and the nodes that run its instances.
pub(super) fn of_application<'a>(
    reader: StatusReader<'a>,
    document: &'a Arc<Document>,
    application: &ApplicationGateway,
) -> (ConfigurationState, BTreeSet<&'a ResourceRef>) {
    let (goal, reference) = (reader.goal, &document.reference);
    let nodes: BTreeSet<_> = goal.instances_of(reference).map(|(_, node)| node).collect();
    let mut findings = Vec::from_iter(Finding::unenforced(document));
    let code = StateCode::PolicyConfigurationFailure;
    if nodes.is_empty() {
        findings.push(Finding::failure(code, "its gatewayPools have no gateway to run it"));
    } else if application.gateways.is_empty() && nodes.len() < application.capacity {
        let message = format!(
            "it has only {}; add a gateway to its pools, or lower sku.capacity",
            counted(nodes.len(), "instance")
        );
        findings.push(Finding::warning(code, message));
    }
    let balancer = goal.parts_of(reference).filter(|part| part.reference.kind == Kind::LoadBalancers);
    let states = nodes.iter().map(|node| reader.host_entry(node, document));
    let states = states.chain(balancer.map(|balancer| of_balancer(reader, balancer).0.finish()));
    (merged(document, findings, states.collect()), nodes)
}
