//! The status findings for traffic that must be encrypted between nodes, while its IPsec tunnel is not up.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use southd_ipsec::{Reason, State, Summary};
use southd_plan::{Encryption, IpsecPeer};
use southd_protocol::ResourceRef;
use southd_protocol::status::{Finding, StateCode, Status};
use southd_protocol::text::counted;
use southd_vswitch::IpsecMark;

use super::{Draft, Observed};

/// Why the IPsec tunnel to one node cannot carry traffic. Each finding's message is only the cause.
fn obstacles(peer: IpsecPeer, observed: &Observed, summary: &Summary) -> Vec<Finding> {
    if peer.seal == IpsecMark::BROKEN {
        let cause =
            "the encryptionCredential of this network or of its peer is not a certificate in the goal";
        return vec![Finding::failure(StateCode::PolicyConfigurationFailure, cause)];
    }
    let of_kernel = observed
        .kernel
        .seal
        .iter()
        .map(|it| Finding::failure(StateCode::PolicyConfigurationFailureOnVfp, it));
    of_kernel.chain(of_tunnel(peer, summary)).collect()
}

fn of_tunnel(peer: IpsecPeer, summary: &Summary) -> Option<Finding> {
    let reason = match summary.tunnels.get(&peer.name()) {
        Some(State::Up { .. }) => return None,
        Some(State::Down(reason)) => reason,
        None => &Reason::Connecting,
    };
    let cause = reason.to_string();
    Some(match reason {
        Reason::Connecting => Finding::in_progress(cause),
        // A silent peer is only a warning, as any unreachable host is.
        Reason::Silent => Finding::warning(StateCode::HostUnreachable, cause),
        Reason::WrongCertificate => Finding::failure(StateCode::CertificateNotTrusted, cause),
        _ => Finding::failure(StateCode::PolicyConfigurationFailure, cause),
    })
}

/// One finding for each cause, naming the nodes that it affects.
fn findings<'a>(
    legs: impl Iterator<Item = &'a IpsecPeer>,
    obstacles: &BTreeMap<IpsecPeer, Vec<Finding>>,
) -> Vec<Finding> {
    let mut by_cause = BTreeMap::new();
    for peer in legs {
        for finding in obstacles.get(peer).into_iter().flatten() {
            by_cause.entry(&finding.message).or_insert((finding, BTreeSet::new())).1.insert(peer.node);
        }
    }
    let explain = |(finding, nodes): (&Finding, BTreeSet<IpAddr>)| {
        let whom = match (nodes.first()?, nodes.len() - 1) {
            (first, 0) => first.to_string(),
            (first, others) => format!("{first} and {}", counted(others, "other node")),
        };
        let fate =
            if finding.status == Status::InProgress { "is not encrypted yet" } else { "cannot be encrypted" };
        let message = format!("traffic with {whom} {fate}, and is dropped: {}", finding.message);
        Some(Finding { message, ..finding.clone() })
    };
    by_cause.into_values().filter_map(explain).collect()
}

pub fn add(
    draft: &mut Draft<'_>,
    node: &ResourceRef,
    plan: &Encryption,
    observed: &Observed,
    summary: &Summary,
) {
    let legs: BTreeSet<_> = plan.dependants.iter().flat_map(|it| &it.legs).collect();
    let obstacles: BTreeMap<_, _> =
        legs.into_iter().map(|peer| (*peer, obstacles(*peer, observed, summary))).collect();
    for of_network in plan.dependants.chunk_by(|one, other| one.network == other.network) {
        for dependants in of_network {
            let found = findings(dependants.legs.iter(), &obstacles);
            dependants.members.iter().for_each(|member| draft.add(member, found.clone()));
        }
        draft.add(&of_network[0].network, findings(of_network.iter().flat_map(|it| &it.legs), &obstacles));
    }
    draft.add(node, findings(obstacles.keys(), &obstacles));
}
