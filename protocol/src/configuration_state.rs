//! `configurationState` (section 2.2.4): whether a resource is in force, and if not, why.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::endpoint_state::VipEndpointState;
use crate::finding::{Detail, Finding, Status};
use crate::{Document, Kind, limits};

/// The status of a resource, with the reasons for it.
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
        self.vip_endpoint_states.iter_mut().for_each(|endpoint| endpoint.set_time(&self.last_updated_time));
    }

    /// Whether this state equals `other` with these `endpoints`, apart from timestamps.
    pub fn says_the_same(&self, other: &Self, endpoints: &[&VipEndpointState]) -> bool {
        (self.status, &self.detailed_info, &self.id) == (other.status, &other.detailed_info, &other.id)
            && self.vip_endpoint_states.len() == endpoints.len()
            && self.vip_endpoint_states.iter().zip(endpoints).all(|(own, other)| own.says_the_same(other))
    }
}

/// The current time, in the format of `lastUpdatedTime`.
pub fn now() -> String {
    time(jiff::Timestamp::now())
}

pub fn time(moment: jiff::Timestamp) -> String {
    format!("{moment:.3}")
}
