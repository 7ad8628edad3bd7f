//! `vipEndpointStates` (section 3.1.5.5.3): the status of each rule on each VIP, and of each of its back ends (DIPs).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::finding::{Detail, Status};

/// The status of one rule on one VIP.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VipEndpointState {
    pub status: Status,
    /// The same time as in the enclosing `configurationState`.
    #[serde(default)]
    pub last_updated_time: String,
    /// The protocol, VIP and port, such as `Tcp:203.0.113.10:80`.
    pub vip_endpoint: String,
    #[serde(default)]
    pub dip_endpoint_states: Vec<DipEndpointState>,
}

/// The status of one back end (DIP) of a rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DipEndpointState {
    pub status: Status,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub detailed_info: Vec<Detail>,
    #[serde(default)]
    pub last_updated_time: String,
    pub dip_endpoint: String,
    #[serde(rename = "hostIPAddress")]
    pub host_ip_address: String,
    pub host_id: String,
    pub adapter_id: String,
    /// The `resourceRef` of the back end's probe (health check), or empty if it has none.
    pub probe_rule: String,
}

impl VipEndpointState {
    pub fn by_vip(endpoints: &[Self]) -> BTreeMap<IpAddr, Vec<&Self>> {
        let mut by_vip = BTreeMap::<_, Vec<_>>::new();
        for endpoint in endpoints {
            let address =
                endpoint.vip_endpoint.split_once(':').and_then(|(_, rest)| rest.parse::<SocketAddr>().ok());
            address.into_iter().for_each(|address| by_vip.entry(address.ip()).or_default().push(endpoint));
        }
        by_vip
    }

    pub(crate) fn set_time(&mut self, time: &str) {
        let dips = self.dip_endpoint_states.iter_mut().map(|dip| &mut dip.last_updated_time);
        dips.chain([&mut self.last_updated_time]).for_each(|own| time.clone_into(own));
    }

    pub(crate) fn says_the_same(&self, other: &Self) -> bool {
        fn facts(dip: &DipEndpointState) -> impl PartialEq {
            let host = (&dip.host_ip_address, &dip.host_id);
            (dip.status, &dip.detailed_info, &dip.dip_endpoint, host, &dip.adapter_id, &dip.probe_rule)
        }
        (self.status, &self.vip_endpoint) == (other.status, &other.vip_endpoint)
            && self.dip_endpoint_states.iter().map(facts).eq(other.dip_endpoint_states.iter().map(facts))
    }
}
