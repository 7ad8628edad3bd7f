//! Checks what the running agent reports: its BGP sessions, and its resources' states.

use std::collections::BTreeSet;
use std::path::Path;

use southd_bgp::State;
use southd_protocol::status::{StateCode, Status};
use southd_protocol::text::counted;

use super::report::{Checklist, Severity};
use crate::control;
use crate::control::messages::Question;
use crate::control::reports::routing::BgpReport;

/// The most reasons that are listed.
const REASONS: usize = 10;

pub(super) async fn examine(checklist: &mut Checklist, run_dir: &Path) {
    // A host speaks no BGP, and answers with an error.
    if let Ok(report) = control::ask(run_dir, Question::Bgp).await {
        sessions(checklist.of("bgp"), &report);
    }
    let checklist = checklist.of("resources");
    let mut report = match control::status(run_dir).await {
        Ok(report) => report,
        Err(error) => return checklist.fail(error.to_string(), "see `journalctl -u southd`"),
    };
    report.resources.sort_by_key(|it| {
        (std::cmp::Reverse(it.properties.configuration_state.status), !it.resource_ref.kind.is_node())
    });
    // A fault of the node is repeated in each of its resources, so each message is listed once.
    let mut said = BTreeSet::new();
    for resource in &report.resources {
        let state = &resource.properties.configuration_state;
        // One reason is enough for a resource. All are listed for the node, whose first may only be a result of the
        // others.
        let wanted = if resource.resource_ref.kind.is_node() { REASONS } else { 1 };
        for detail in state.detailed_info.iter().filter(|it| it.code != StateCode::Success).take(wanted) {
            let is_shut_out = [StateCode::CertificateNotTrusted, StateCode::CertificateNotAuthorized]
                .contains(&detail.code);
            let severity = if state.status == Status::Failure || is_shut_out {
                Severity::Failure
            } else {
                Severity::Warning
            };
            if said.insert(&detail.message) && said.len() <= REASONS {
                checklist.note(
                    severity,
                    format!("{}: {}", resource.resource_ref, detail.message),
                    remedy(detail.code),
                );
            }
        }
    }
    if said.len() > REASONS {
        checklist.warn(format!("and {} more", said.len() - REASONS), "see `southd status`");
    }
    checklist
        .otherwise(format!("{} in force, and none in trouble", counted(report.resources.len(), "resource")));
}

fn sessions(checklist: &mut Checklist, report: &BgpReport) {
    let has_one = report.peers.iter().any(|peer| peer.state == State::Established);
    for peer in &report.peers {
        let (address, asn) = (peer.address, peer.asn);
        if peer.state == State::Established {
            checklist.ok(format!(
                "{address} in AS {asn} is established, and is told of {}",
                counted(peer.announced, "route")
            ));
            continue;
        }
        checklist.note(
            if has_one { Severity::Warning } else { Severity::Failure },
            format!("{address} in AS {asn} is {}: {}", peer.state, peer.last_error.as_deref().unwrap_or("it has not answered")),
            "make both AS numbers, both addresses and the password agree with the router's, and let TCP port 179 through",
        );
    }
    if report.is_drained {
        checklist.warn("it is drained, and announces nothing", "`southd drain --undo`");
    }
}

/// The general remedy for a state code. The finding's message has the details.
fn remedy(code: StateCode) -> &'static str {
    use StateCode::*;
    match code {
        CertificateNotAuthorized | CertificateNotTrusted => {
            "issue the certificate again with `southd-controller pki`; root must own its files, outside /home, /root and /tmp"
        }
        HostNotConnectedToController | VirtualServerUnreachable => {
            "mend the way to the controller or the node that it names; forwarding goes on meanwhile"
        }
        HostUnreachable => "check the addresses and the routes of both ends",
        InProgress => "wait with `southd status --wait 60`",
        PAAddressConfigurationFailure => "make the uplink and its address agree with the node's resource",
        PolicyConfigurationFailure => {
            "correct the goal or its source; `southd check` lists the problems of files"
        }
        PolicyConfigurationFailureOnMux => {
            "check the pool's NICs and their health checks, and the MUX's uplink"
        }
        PolicyConfigurationFailureOnVfp => "remove what is in the way; the agent tries again by itself",
        PortBlocked => "start the VM, or correct its NIC; see `southd ports`",
        RoutePublicationFailure => "see `southd bgp`",
        Success | Unknown => "see `southd status`",
    }
}
