//! A `Finding` is one reason for a resource's status. It has a severity, a code and a message.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Document, Kind, Severity};

/// The status of a resource. The values are ordered from best to worst.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema, strum::Display,
)]
pub enum Status {
    Success,
    Uninitialized,
    Warning,
    InProgress,
    // An unknown status from a newer release counts as a failure.
    #[serde(other)]
    Failure,
}

/// The specification's codes for `detailedInfo`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::Display)]
pub enum StateCode {
    CertificateNotAuthorized,
    CertificateNotTrusted,
    HostNotConnectedToController,
    HostUnreachable,
    InProgress,
    PAAddressConfigurationFailure,
    PolicyConfigurationFailure,
    PolicyConfigurationFailureOnMux,
    PolicyConfigurationFailureOnVfp,
    PortBlocked,
    RoutePublicationFailure,
    Success,
    VirtualServerUnreachable,
    #[serde(other)]
    Unknown,
}

/// One reason why a resource is not `Success`, or a fact that its operator should know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub status: Status,
    pub code: StateCode,
    pub message: String,
}

impl Finding {
    pub fn failure(code: StateCode, message: impl Into<String>) -> Self {
        Self { status: Status::Failure, code, message: message.into() }
    }

    pub fn warning(code: StateCode, message: impl Into<String>) -> Self {
        Self { status: Status::Warning, code, message: message.into() }
    }

    pub fn in_progress(message: impl Into<String>) -> Self {
        Self { status: Status::InProgress, code: StateCode::InProgress, message: message.into() }
    }

    pub fn note(message: impl Into<String>) -> Self {
        Self { status: Status::Success, code: StateCode::Success, message: message.into() }
    }

    /// Keeps the `room` worst findings, and adds one that says how many were left out.
    pub fn shortlist(mut findings: Vec<Self>, room: usize) -> Vec<Self> {
        findings.sort_by_key(|finding| std::cmp::Reverse(finding.status));
        findings.dedup();
        let left_out = findings.split_off(findings.len().min(room));
        findings.extend(
            left_out.first().map(|worst| Self { message: format!("and {} more", left_out.len()), ..*worst }),
        );
        findings
    }

    pub(crate) fn into_detail(self, kind: Kind) -> Detail {
        let source = match kind {
            Kind::AccessControlLists => "Firewall",
            Kind::ApplicationGateways
            | Kind::LoadBalancerMuxes
            | Kind::LoadBalancers
            | Kind::PublicIpAddresses => "SoftwareLoadBalancerManager",
            Kind::NetworkInterfaces | Kind::Servers => "VirtualSwitch",
            Kind::VirtualNetworks => "VirtualNetwork",
            _ => "ResourceGlobal",
        };
        Detail { source: source.into(), message: self.message, code: self.code }
    }

    /// A warning for each of a resource's settings that southd does not enforce.
    pub fn unenforced(document: &Document) -> impl Iterator<Item = Self> {
        let unenforced = document.warnings.iter().filter(|problem| problem.severity == Severity::Unenforced);
        unenforced.map(|problem| Self::warning(StateCode::PolicyConfigurationFailure, problem.cause()))
    }
}

/// A finding, as `detailedInfo` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Detail {
    pub source: String,
    pub message: String,
    pub code: StateCode,
}
