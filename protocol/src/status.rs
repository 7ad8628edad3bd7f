//! `configurationState` (section 2.2.4), and the report that the `status` commands print.

use std::fmt::{self, Display};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::counters::Counter;
use crate::tenant_state::TenantState;
use crate::text::OneLine;
use crate::vip_state::VipEndpointState;
use crate::{Document, Kind, ResourceRef, Severity, limits};

/// From best to worst.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema, strum::Display,
)]
pub enum Status {
    Success,
    Uninitialized,
    Warning,
    InProgress,
    // A word from a newer release must not pass for good news.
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

    /// The worst, and one that counts those for which there is no `room`.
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
            Kind::LoadBalancerMuxes | Kind::LoadBalancers | Kind::PublicIpAddresses => {
                "SoftwareLoadBalancerManager"
            }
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Detail {
    pub source: String,
    pub message: String,
    pub code: StateCode,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConfigurationState {
    pub status: Status,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub detailed_info: Vec<Detail>,
    /// When the state last changed, in RFC 3339 form.
    pub last_updated_time: String,
    /// The resource's `instanceId`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub host_errors: Vec<ConfigurationState>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub virtual_network_interface_errors: Vec<ConfigurationState>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vip_endpoint_states: Vec<VipEndpointState>,
}

impl ConfigurationState {
    /// The state, as of now, of a resource of `kind` with these findings.
    pub fn new(kind: Kind, document: Option<&Document>, findings: Vec<Finding>) -> Self {
        let mut state = Self {
            status: Status::Success,
            detailed_info: Vec::new(),
            last_updated_time: now(),
            id: document.and_then(|document| document.instance_id.as_ref()).map(|id| id.as_str().to_owned()),
            host_errors: Vec::new(),
            virtual_network_interface_errors: Vec::new(),
            vip_endpoint_states: Vec::new(),
        };
        Finding::shortlist(findings, limits::FINDINGS)
            .into_iter()
            .for_each(|finding| state.add(kind, finding));
        state
    }

    pub fn add(&mut self, kind: Kind, finding: Finding) {
        self.status = self.status.max(finding.status);
        self.detailed_info.push(finding.into_detail(kind));
    }

    pub fn set_endpoints(&mut self, endpoints: Vec<VipEndpointState>) {
        self.vip_endpoint_states = endpoints;
        self.vip_endpoint_states.iter_mut().for_each(|endpoint| endpoint.stamp(&self.last_updated_time));
    }

    /// Whether `other` with these `endpoints` would differ from this only in its time.
    pub fn says_the_same(&self, other: &Self, endpoints: &[&VipEndpointState]) -> bool {
        (self.status, &self.detailed_info, &self.id) == (other.status, &other.detailed_info, &other.id)
            && self.vip_endpoint_states.len() == endpoints.len()
            && self.vip_endpoint_states.iter().zip(endpoints).all(|(own, other)| own.says_the_same(other))
    }
}

/// The time as status shows it.
pub fn now() -> String {
    time(jiff::Timestamp::now())
}

pub fn time(moment: jiff::Timestamp) -> String {
    format!("{moment:.3}")
}

/// What `status --json` prints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Absent in the controller's report, which covers all nodes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<ResourceRef>,
    pub revision: u64,
    pub resources: Vec<ResourceReport>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ResourceReport {
    pub resource_ref: ResourceRef,
    pub properties: Observed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Observed {
    pub configuration_state: ConfigurationState,
    pub counters: Vec<Counter>,
    /// Of a virtual gateway.
    #[serde(flatten)]
    pub tenant: Option<TenantState>,
}

impl Report {
    /// Whether nothing is `Failure` or `InProgress`.
    pub fn is_settled(&self) -> bool {
        self.resources
            .iter()
            .all(|resource| resource.properties.configuration_state.status < Status::InProgress)
    }
}

impl Observed {
    /// Packets out, packets in and packets dropped, for a resource that counts them.
    fn traffic(&self) -> Option<[u64; 3]> {
        let count = |name: String| {
            self.counters.iter().find(|counter| counter.name == name).map(|counter| counter.current_value)
        };
        let sum = |stem| {
            ["", "IPv4", "IPv6"]
                .into_iter()
                .filter_map(|family| count(format!("{stem}{family}")))
                .reduce(u64::saturating_add)
        };
        if let Some((received, dropped)) = sum("TotalPackets").zip(sum("DroppedPackets")) {
            return Some([received.saturating_sub(dropped), received, dropped]);
        }
        let count = |name: &str| count(name.to_owned());
        let dropped = count("DropPacketsOut")?.saturating_add(count("DropPacketsIn")?);
        Some([count("TotalPacketsOut")?, count("TotalPacketsIn")?, dropped])
    }
}

/// The table for people: a line per resource, with its reasons below it.
impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.node {
            Some(node) => writeln!(f, "{node}, revision {}\n", self.revision)?,
            None => writeln!(f, "revision {}\n", self.revision)?,
        }
        let names: Vec<_> = self.resources.iter().map(|resource| resource.resource_ref.to_string()).collect();
        let width = names.iter().map(|name| name.chars().count()).fold("RESOURCE".len(), usize::max);
        writeln!(f, "{:width$}  {:13} {:>10} {:>10} {:>8}", "RESOURCE", "STATUS", "OUT", "IN", "DROPPED")?;
        for (name, resource) in names.iter().zip(&self.resources) {
            let state = &resource.properties.configuration_state;
            match resource.properties.traffic() {
                Some([sent, received, dropped]) => {
                    writeln!(f, "{name:width$}  {:13} {sent:>10} {received:>10} {dropped:>8}", state.status)?;
                }
                None => writeln!(f, "{name:width$}  {}", state.status)?,
            }
            for detail in &state.detailed_info {
                writeln!(f, "  {}: {}", detail.code, OneLine(&detail.message))?;
            }
        }
        Ok(())
    }
}
