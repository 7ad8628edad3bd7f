//! Reports the state and statistics of a virtual gateway's connections and BGP peers, in the forms that MS-NCNBI
//! defines.

use std::time::SystemTime;

use southd_bgp::{Messages, PeerSummary, Prefixes, State};
use southd_plan::tenant::ConnectionPlan;
use southd_protocol::Kind;
use southd_protocol::resources::VirtualGateway;
use southd_protocol::status::{self, ConfigurationState};
use southd_protocol::tenant_state::*;

use super::connection::{Condition, ConnectionStatus};
use super::tenant::Tenant;

fn time(moment: SystemTime) -> String {
    status::time(moment.try_into().unwrap_or_default())
}

pub fn tenant_state(resource: &VirtualGateway, tenant: &Tenant) -> TenantState {
    let sessions = tenant.speaker.as_ref().map(|speaker| speaker.summary().peers).unwrap_or_default();
    let peers = resource.router.iter().flat_map(|router| &router.peers).map(|peer| {
        let session = sessions.iter().find(|session| session.address == peer.session.address);
        (peer.id.as_str().into(), session.map(of_peer).unwrap_or_default())
    });
    let connections = tenant.plan.connections.iter().zip(&tenant.connection_states);
    TenantState {
        network_connections: connections
            .map(|(plan, state)| (plan.id.as_str().into(), of_connection(plan, state)))
            .collect(),
        bgp_peers: peers.collect(),
    }
}

fn of_connection(plan: &ConnectionPlan, state: &ConnectionStatus) -> ConnectionState {
    let findings = super::findings::of_connection(plan, state);
    let (since, reason) = match &state.condition {
        Condition::Up { since } => (Some(since), ""),
        Condition::Connecting => (None, "it is coming up"),
        Condition::Idle => (None, "it was closed as idle, and traffic will open it again"),
        Condition::Disabled => (None, "its connectionStatus is Disabled"),
        Condition::Down(cause) | Condition::Broken(cause) => (None, cause.as_str()),
    };
    let (reading, at) = state.reading.clone().unwrap_or_else(|| (Default::default(), SystemTime::now()));
    ConnectionState {
        connection_state: since.is_some().into(),
        connection_up_time: up_time(
            since.and_then(|since| since.elapsed().ok()).unwrap_or_default().as_secs(),
        ),
        connection_error_reason: reason.into(),
        unreachability_reason: if state.condition.is_down() { "ConnectionFailure" } else { "" }.into(),
        configuration_state: Some(ConfigurationState::new(Kind::VirtualGateways, None, findings)),
        statistics: ConnectionStatistics {
            outbound_bytes: reading.traffic.bytes_out,
            inbound_bytes: reading.traffic.bytes_in,
            rx_total_packets_dropped: reading.traffic.dropped_in + reading.limited_in,
            tx_total_packets_dropped: reading.traffic.dropped_out + reading.limited_out,
            rx_rate_kbps: state.rates[0],
            tx_rate_kbps: state.rates[1],
            rx_rate_limited_packets_dropped: reading.limited_in,
            tx_rate_limited_packets_dropped: reading.limited_out,
            last_updated: time(at),
        },
    }
}

fn of_peer(session: &PeerSummary) -> PeerState {
    let messages = |counts: &Messages| MessageStatistics {
        last_sent: counts.last_sent.map(time),
        last_received: counts.last_received.map(time),
        sent_count: counts.sent,
        received_count: counts.received,
    };
    let routes = |counts: &Prefixes| RouteStatistics {
        update_sent_count: counts.announced,
        update_received_count: counts.learned,
        withdrawl_sent_count: counts.withdrawals_sent,
        withdrawl_received_count: counts.withdrawals_received,
    };
    let all = &session.statistics;
    PeerState {
        connection_state: (session.state == State::Established).into(),
        statistics: PeerStatistics {
            tcp_connection_established: all.established.map(time),
            tcp_connection_closed: all.closed.map(time),
            open_message_stats: messages(&all.open),
            update_message_stats: messages(&all.update),
            notification_message_stats: messages(&all.notification),
            keep_alive_message_stats: messages(&all.keep_alive),
            route_refresh_message_stats: messages(&all.route_refresh),
            ipv4_route: routes(&all.ipv4),
            ipv6_route: routes(&all.ipv6),
            last_updated: status::now(),
        },
    }
}
