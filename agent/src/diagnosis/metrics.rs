//! Exports states and counters as Prometheus metrics. `docs/operations/monitoring.md` lists them.

use std::collections::BTreeMap;

use southd_bgp::State;
use southd_daemon::Metrics;
use southd_protocol::counters::{Counts, OPEN_CONNECTIONS};
use southd_protocol::status::Status;
use southd_protocol::text::OneLine;
use southd_protocol::{Kind, ResourceRef};

use super::view::View;
use crate::role::Role;
use crate::role::gateway::connection::Condition;

/// Splits the direction off a counter's name: `DropNoRouteOut` gives `DropNoRoute` and `out`.
fn directed(name: &str) -> Option<(&str, &'static str)> {
    [("Out", "out"), ("In", "in")]
        .into_iter()
        .find_map(|(suffix, way)| Some((name.strip_suffix(suffix)?, way)))
}

fn add_proxy_count(metrics: &mut Metrics, of: &ResourceRef, name: &str, value: u64) {
    let labels: &[(_, &dyn std::fmt::Display)] = &[("resource", of)];
    match (name, directed(name), name.strip_prefix("Responses"), name.split_once('/')) {
        ("TotalConnections", ..) => {
            metrics.counter("southd_proxy_connections", "Clients' connections.", labels, value)
        }
        ("CurrentConnections", ..) => {
            metrics.gauge("southd_proxy_open_connections", "Clients' open connections.", labels, value)
        }
        (.., Some((OPEN_CONNECTIONS, backend))) => metrics.gauge(
            "southd_proxy_backend_connections",
            "Connections to a back end that are in use.",
            &[("resource", of), ("backend", &OneLine(backend))],
            value,
        ),
        (_, Some(("ClientBytes", way)), ..) => metrics.counter(
            "southd_proxy_bytes",
            "Bytes from and to clients.",
            &[("resource", of), ("direction", &way)],
            value,
        ),
        (_, _, Some(class), None) => metrics.counter(
            "southd_proxy_responses",
            "HTTP responses.",
            &[("resource", of), ("class", &class)],
            value,
        ),
        _ => {}
    }
}

fn add_count(metrics: &mut Metrics, is_mux: bool, of: &ResourceRef, name: &str, value: u64) {
    if of.kind == Kind::ApplicationGateways {
        return add_proxy_count(metrics, of, name, value);
    }
    let (stem, way) = directed(name).unwrap_or((name, "in"));
    let reason = stem.strip_prefix("Drop").filter(|it| !it.contains("Packets") && !it.starts_with("ped"));
    match (name.split_once('/'), stem) {
        (Some(("RuleHits", rule)), _) => metrics.counter(
            "southd_acl_hits",
            "Verdicts of a rule.",
            &[("acl", of), ("rule", &OneLine(rule))],
            value,
        ),
        (Some((kind @ ("BilledEgressBytes" | "UnbilledEgressBytes"), subnet)), _) => metrics.counter(
            "southd_egress_bytes",
            "IP bytes that a subnet's NICs on this host have sent.",
            &[("network", of), ("subnet", &OneLine(subnet)), ("billed", &kind.starts_with('B'))],
            value,
        ),
        (Some((OPEN_CONNECTIONS, nic)), _) => metrics.gauge(
            "southd_backend_connections",
            "Open connections of a load balancer's back end.",
            &[("resource", of), ("nic", &format_args!("/networkInterfaces/{}", OneLine(nic)))],
            value,
        ),
        (Some(_), _) => {}
        (_, "SnatExhaustionsIPv4" | "SnatExhaustionsIPv6") => metrics.counter(
            "southd_snat_exhaustions",
            "Packets of a NIC that found no free SNAT port.",
            &[("nic", of), ("family", &name.trim_start_matches("SnatExhaustions"))],
            value,
        ),
        (_, "RecoveredFlows") if !of.kind.is_node() => metrics.counter(
            "southd_vip_recovered_flows",
            "Connections that the MUX did not know, and whose back end it found by asking hosts.",
            &[("resource", of)],
            value,
        ),
        (_, "DefaultHits") => metrics.counter(
            "southd_acl_default_hits",
            "Verdicts of a default action.",
            &[("acl", of), ("direction", &way)],
            value,
        ),
        (_, "DriftRepairs") => {
            metrics.counter("southd_drift_repairs", "Changes by others that were put right.", &[], value)
        }
        (_, "TenantMtu") => {
            metrics.gauge("southd_tenant_mtu_bytes", "The MTU that guests should have.", &[], value)
        }
        (_, "ActiveFlows" | "FlowEntriesIPv4" | "FlowEntriesIPv6") if of.kind.is_node() => {
            metrics.gauge("southd_flows", "Entries in the flow table.", &[], value)
        }
        (_, "ActiveFlows") => {
            metrics.gauge("southd_nic_flows", "A NIC's entries in the flow table.", &[("nic", of)], value)
        }
        (_, "LostAuditRecords") => metrics.counter(
            "southd_lost_audit_records",
            "Flow log records that were not written.",
            &[("nic", of)],
            value,
        ),
        (_, "TotalPackets") if is_mux => metrics.counter(
            "southd_vip_packets",
            "Packets that came for a resource's VIPs.",
            &[("resource", of)],
            value,
        ),
        (_, "DroppedFlowEntries") => metrics.counter(
            "southd_vip_untracked_flows",
            "Flows that found the MUX's table full.",
            &[("resource", of)],
            value,
        ),
        (_, "TotalPackets") => metrics.counter(
            "southd_nic_packets",
            "A NIC's packets, dropped ones too.",
            &[("nic", of), ("direction", &way)],
            value,
        ),
        (_, "TotalBytes") => metrics.counter(
            "southd_nic_bytes",
            "A NIC's bytes, dropped ones too.",
            &[("nic", of), ("direction", &way)],
            value,
        ),
        // A MUX's own drop counters are the sums of its VIPs', and would be counted twice.
        _ if is_mux && of.kind.is_node() => {}
        _ => reason.into_iter().for_each(|reason| {
            let labels: &[(_, &dyn std::fmt::Display)] =
                &[("resource", of), ("direction", &way), ("reason", &reason)];
            metrics.counter("southd_drops", "Dropped packets by reason.", labels, value)
        }),
    }
}

impl View<'_> {
    pub fn add_metrics(&self, metrics: &mut Metrics, counters: &BTreeMap<ResourceRef, Counts>) {
        let (step, is_mux) = (&self.step, matches!(self.role, Role::Mux(_)));
        metrics.gauge("southd_goal_revision", "The revision in force.", &[], step.revision);
        metrics.gauge(
            "southd_goal_current",
            "0 while the goal's source is lost or unreadable.",
            &[],
            step.is_current.into(),
        );
        for (reference, state) in self.states {
            metrics.resource("southd_resources", reference, state.status);
            if state.status != Status::Success {
                let help = "1 for each resource that is not Success.";
                metrics.gauge(
                    "southd_resource_trouble",
                    help,
                    &[("resource", reference), ("status", &state.status)],
                    1,
                );
            }
        }
        // A front end's public address repeats a part of its load balancer's counts.
        let owners: std::collections::BTreeSet<_> = self.lb_services().map(|(owner, _)| owner).collect();
        for (reference, counts) in
            counters.iter().filter(|(it, _)| it.kind != Kind::PublicIpAddresses || owners.contains(it))
        {
            counts.iter().for_each(|(name, value)| add_count(metrics, is_mux, reference, name, *value));
        }
        for (owner, summary) in self.lb_services() {
            for endpoint in summary.assessment.endpoints.iter().filter(|_| is_mux) {
                let healthy =
                    endpoint.dip_endpoint_states.iter().filter(|it| it.status == Status::Success).count();
                let labels: &[(_, &dyn std::fmt::Display)] =
                    &[("resource", owner), ("endpoint", &endpoint.vip_endpoint)];
                metrics.gauge(
                    "southd_backends",
                    "A rule's back ends.",
                    labels,
                    endpoint.dip_endpoint_states.len() as u64,
                );
                metrics.gauge(
                    "southd_backends_healthy",
                    "Those of them that are healthy.",
                    labels,
                    healthy as u64,
                );
            }
        }
        self.add_routing(metrics);
    }

    fn add_routing(&self, metrics: &mut Metrics) {
        let own = match self.role {
            Role::Mux(mux) => {
                metrics.gauge("southd_drained", "1 while the MUX is drained.", &[], mux.is_drained().into());
                Some((self.step.node, mux.speaker()))
            }
            Role::Host(..) => self.role.gateway().map(|gateway| (&gateway.outside.node, &gateway.speaker)),
        };
        let of_tenants =
            self.role.tenants().filter_map(|(name, tenant)| Some((name, tenant.speaker.as_ref()?)));
        for (owner, speaker) in own.into_iter().chain(of_tenants) {
            for peer in speaker.summary().peers {
                let labels: &[(_, &dyn std::fmt::Display)] = &[("resource", owner), ("peer", &peer.address)];
                let is_up = peer.state == State::Established;
                metrics.gauge(
                    "southd_bgp_session_up",
                    "1 while a session is established.",
                    labels,
                    is_up.into(),
                );
                metrics.gauge(
                    "southd_bgp_routes_announced",
                    "Prefixes announced to a peer.",
                    labels,
                    peer.announced as u64,
                );
                metrics.gauge(
                    "southd_bgp_routes_received",
                    "Prefixes received from a peer.",
                    labels,
                    peer.received as u64,
                );
            }
        }
        for (name, tenant) in self.role.tenants() {
            let connections = tenant.plan.connections.iter().zip(&tenant.connection_states);
            for (connection, state) in connections.filter(|(_, it)| it.condition != Condition::Disabled) {
                let labels = |more: &'static [(&'static str, &'static (dyn std::fmt::Display + Sync))]| {
                    let own: [(_, &dyn std::fmt::Display); 2] =
                        [("resource", name), ("connection", &connection.id)];
                    own.into_iter().chain(more.iter().map(|(key, it)| (*key, *it as _))).collect::<Vec<_>>()
                };
                let works = matches!(state.condition, Condition::Up { .. } | Condition::Idle);
                metrics.gauge(
                    "southd_connection_up",
                    "1 while a connection to a site is up or idle.",
                    &labels(&[]),
                    works.into(),
                );
                let traffic = state.reading.as_ref().map(|(reading, _)| reading.traffic).unwrap_or_default();
                let (name, help) = ("southd_connection_bytes", "Bytes from and to a site.");
                metrics.counter(name, help, &labels(&[("direction", &"in")]), traffic.bytes_in);
                metrics.counter(name, help, &labels(&[("direction", &"out")]), traffic.bytes_out);
            }
        }
    }
}
