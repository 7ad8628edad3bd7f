//! Computes the status of a load balancer's VIPs and back ends from the goal and the results of health checks.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

#[allow(deprecated)]
pub use crate::compat::Assessment;
pub use crate::endpoint_state::{DipEndpointState, VipEndpointState};
use crate::finding::{Finding, StateCode, Status};
use crate::goal::{Backend, Goal, LbService};
use crate::health::{Condition, Health};
use crate::resources::balancing_rule::Transport;
use crate::resources::{Probe, Server};
use crate::{Kind, ResourceRef};

/// The status of a load balancer or of a NIC's public address, as far as the goal and the back ends' health show it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LbStatus {
    pub findings: Vec<Finding>,
    pub endpoints: Vec<VipEndpointState>,
}

impl LbStatus {
    pub fn of(goal: &Goal, owner: &ResourceRef, lb_service: &LbService<'_>, health: &Health) -> Self {
        let gap = |gap| Finding::warning(StateCode::PolicyConfigurationFailure, gap);
        let mut findings: Vec<_> = lb_service.gaps.iter().map(gap).collect();
        let mut endpoints = Vec::new();
        for service in &lb_service.services {
            let (protocol, port) =
                service.rule.map_or((Transport::All, None), |rule| (rule.protocol, rule.frontend_port));
            let vip_endpoint = endpoint(protocol, service.vip.address, port);
            let dip_port = service.rule.and_then(|rule| rule.backend_port).or(port).unwrap_or(0);
            let rotation = health.rotation(owner, service);
            let mut dips = Vec::new();
            for (backend, (condition, is_used)) in service.backends.iter().zip(&rotation) {
                let note = || {
                    Finding::note(format!(
                        "{} at {} is draining: its weight is 0",
                        backend.nic, backend.address
                    ))
                };
                let finding =
                    explain(backend, *condition, *is_used).or_else(|| service.drains(backend).then(note));
                dips.push(dip(goal, owner, backend, dip_port, service.probe, finding.clone()));
                // A back end that is down is only a warning for the load balancer as a whole.
                findings.extend(finding.map(|finding| match finding.status {
                    Status::Failure => Finding { status: Status::Warning, ..finding },
                    _ => finding,
                }));
            }
            let worst = dips.iter().map(|dip| dip.status).max().unwrap_or(Status::Success);
            let mut members = service.backends.iter().zip(&rotation);
            let status = match !service.is_whole
                || members.any(|(it, (_, is_used))| *is_used && !service.drains(it))
            {
                true if worst == Status::Failure => Status::Warning,
                true => worst,
                false => {
                    let why = if dips.is_empty() {
                        ": no NIC's IP configuration of its family names the rule or its backendAddressPool"
                    } else {
                        ""
                    };
                    let message = format!("{vip_endpoint} has no back end in rotation{why}");
                    findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnMux, message));
                    Status::Failure
                }
            };
            let last_updated_time = String::new();
            endpoints.push(VipEndpointState {
                status,
                last_updated_time,
                vip_endpoint,
                dip_endpoint_states: dips,
            });
        }
        endpoints.extend(snat_endpoints(goal, owner, lb_service, health));
        findings.sort_by(|a, b| a.message.cmp(&b.message));
        findings.dedup();
        Self { findings, endpoints }
    }
}

/// The states of the SNAT rules: an endpoint with no port for each rule on each VIP. A back end that is down does not
/// affect the others, so it is at most a warning.
fn snat_endpoints(
    goal: &Goal,
    owner: &ResourceRef,
    lb_service: &LbService<'_>,
    health: &Health,
) -> impl Iterator<Item = VipEndpointState> {
    let mut rules = BTreeMap::<_, Vec<_>>::new();
    let ranges = lb_service.outlets.chunk_by(|a, b| {
        std::ptr::eq(a.rule, b.rule)
            && a.backend.mac == b.backend.mac
            && a.backend.address == b.backend.address
    });
    for snat in ranges.filter_map(<[_]>::first) {
        let finding = explain(&snat.backend, health.condition(owner, None, &snat.backend), false);
        let dips = rules.entry(endpoint(snat.rule.protocol, snat.vip.address, None)).or_default();
        dips.push(dip(goal, owner, &snat.backend, 0, None, finding));
    }
    rules.into_iter().map(|(vip_endpoint, dips)| VipEndpointState {
        status: dips.iter().map(|dip| dip.status.min(Status::Warning)).max().unwrap_or(Status::Success),
        last_updated_time: String::new(),
        vip_endpoint,
        dip_endpoint_states: dips,
    })
}

fn endpoint(protocol: Transport, vip: IpAddr, port: Option<u16>) -> String {
    format!("{protocol}:{}", SocketAddr::new(vip, port.unwrap_or(0)))
}

fn explain(backend: &Backend<'_>, condition: Condition<'_>, is_used: bool) -> Option<Finding> {
    let name = || format!("{} at {}", backend.nic, backend.address);
    let place =
        if is_used { "stays in rotation, as no other is known to be healthy" } else { "is out of rotation" };
    Some(match condition {
        Condition::Healthy => return None,
        Condition::Pending => Finding::in_progress(format!("{} awaits its host's first word", name())),
        Condition::Lost => Finding::warning(
            StateCode::HostNotConnectedToController,
            format!("{} {place}: its host is away", name()),
        ),
        Condition::Failing(cause) => {
            Finding::failure(StateCode::Unknown, format!("{} {place}: {cause}", name()))
        }
        Condition::Unplaced => {
            Finding::warning(StateCode::PortBlocked, format!("{} {place}: it has no server", name()))
        }
    })
}

fn dip(
    goal: &Goal,
    owner: &ResourceRef,
    backend: &Backend<'_>,
    port: u16,
    probe: Option<&Probe>,
    finding: Option<Finding>,
) -> DipEndpointState {
    let server = backend.server.and_then(|server| goal.get::<Server>(server));
    let host = server.and_then(|server| goal.provider_addresses(&server.addresses).first().copied());
    let probe = probe.map(|probe| format!("{}/probes/{}", owner.path(), probe.id.as_str()));
    DipEndpointState {
        status: finding.as_ref().map_or(Status::Success, |finding| finding.status),
        detailed_info: finding.into_iter().map(|finding| finding.into_detail(Kind::LoadBalancers)).collect(),
        last_updated_time: String::new(),
        dip_endpoint: SocketAddr::new(backend.address, port).to_string(),
        host_ip_address: host.map(|host| host.to_string()).unwrap_or_default(),
        host_id: backend.server.map(|server| server.id.as_str().to_owned()).unwrap_or_default(),
        adapter_id: backend.mac.to_string(),
        probe_rule: probe.unwrap_or_default(),
    }
}
