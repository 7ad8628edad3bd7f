//! Summaries of this node for `southd doctor`, `southd bundle` and the controller's diagnostics.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde_json::{Value, json};
use southd_protocol::diagnosis::Answer;
use southd_protocol::resources::{Mux, NetworkManager, VirtualNetwork};
use southd_protocol::status::Status;
use southd_protocol::{ResourceRef, secrets};

use super::view::View;
use crate::Error;
use crate::config::Config;
use crate::control::reports::underlay::{Peer, UnderlayInfo};
use crate::role::Role;

/// The most VMs on one peer that `doctor` sends ARP requests for.
const ARP_TARGETS: usize = 16;
/// The most resources with problems that a node's state lists.
const TROUBLES: usize = 32;

impl View<'_> {
    pub fn underlay_info(&self, config: &Config) -> UnderlayInfo {
        let goal = self.goal();
        let underlay = match self.role {
            Role::Mux(mux) => mux.plan().map(|plan| (plan.peers(), plan.sources())),
            _ => self.host().and_then(|host| host.plan()).map(|plan| (plan.peers(), plan.sources())),
        };
        let uses_nvgre = goal.single::<NetworkManager>().is_some_and(|manager| manager.uses_nvgre);
        let peer = |(node, address): (&ResourceRef, &IpAddr)| {
            let all = goal.nics_of(node).flat_map(|(_, nic)| &nic.ip_configurations).filter(|_| !uses_nvgre);
            let arp_targets = all.filter_map(|ip| {
                let subnet = goal.get::<VirtualNetwork>(&ip.subnet.network)?.subnet(&ip.subnet.id)?;
                let IpAddr::V4(address) = ip.address.filter(|_| !subnet.encrypted)? else { return None };
                Some((subnet.vni?.get(), address))
            });
            Peer {
                node: node.clone(),
                address: *address,
                arp_targets: arp_targets.take(ARP_TARGETS).collect(),
            }
        };
        let muxes = goal.all::<Mux>().filter(|_| self.host().is_some());
        let muxes = muxes.filter_map(|(node, mux)| {
            Some(peer((node, mux.addresses().first().filter(|_| mux.server.is_none())?)))
        });
        UnderlayInfo {
            peers: underlay.iter().flat_map(|(peers, _)| *peers).map(peer).chain(muxes).collect(),
            own: underlay.map(|(_, own)| own).unwrap_or_default(),
            ..UnderlayInfo::of(config)
        }
    }

    /// The goal in force with its secrets removed, including values that may be secrets under a misspelled name.
    pub fn public_goal(&self) -> Vec<Value> {
        let public = |document: &std::sync::Arc<southd_protocol::Document>| {
            let mut value = document.to_value();
            secrets::redact(document.reference.kind, &mut value);
            secrets::redact_lookalikes(document.reference.kind, &mut value);
            value
        };
        self.goal().documents().map(public).collect()
    }

    /// The node's state, for the controller's diagnostics.
    pub fn state(&self) -> Answer {
        let (facts, mut statuses) = (self.step.facts, BTreeMap::<_, u64>::new());
        self.states.values().for_each(|state| *statuses.entry(state.status.to_string()).or_default() += 1);
        let mut troubled: Vec<_> =
            self.states.iter().filter(|(_, state)| state.status != Status::Success).collect();
        troubled.sort_by_key(|(_, state)| std::cmp::Reverse(state.status));
        let troubles: BTreeMap<_, _> = troubled
            .into_iter()
            .take(TROUBLES)
            .map(|(it, _)| (it, self.troubles(it).into_iter().next()))
            .collect();
        let uplink = facts
            .uplink
            .as_ref()
            .map(|it| json!({"name": facts.uplink_name, "mtu": it.mtu, "addresses": it.addresses}));
        let state = json!({
            "release": env!("CARGO_PKG_VERSION"),
            "kernel": crate::node::machine::kernel_release(),
            "revision": self.step.revision,
            "uplink": uplink,
            "ports": facts.ports.len(),
            "statuses": statuses,
            "troubles": troubles,
        });
        Answer::State { state }
    }

    /// A MUX's BGP sessions, routes and VIPs, for the controller's diagnostics.
    pub fn balancing(&self) -> Result<Answer, Error> {
        let Role::Mux(mux) = self.role else {
            return Err(Error::Incomplete(format!("{} is no MUX", self.step.node)));
        };
        let own = self.states.get(self.step.node).into_iter();
        let own = own.flat_map(|it| {
            [it.status.to_string()].into_iter().chain(it.detailed_info.iter().map(|it| it.message.clone()))
        });
        let sessions = mux.speaker().summary().peers.into_iter().map(|peer| {
            format!(
                "BGP with {} in AS {}: {}, {} announced",
                peer.address, peer.asn, peer.state, peer.announced
            )
        });
        let mut vips = BTreeMap::<_, Vec<_>>::new();
        for (_, summary) in self.lb_services() {
            for (vip, endpoints) in
                southd_protocol::vip_state::VipEndpointState::by_vip(&summary.assessment.endpoints)
            {
                vips.entry(vip.to_string()).or_default().extend(endpoints.into_iter().map(|it| {
                    let backends = it
                        .dip_endpoint_states
                        .iter()
                        .map(|dip| format!("{} on {} {}", dip.dip_endpoint, dip.host_ip_address, dip.status));
                    format!("{} {}: {}", it.vip_endpoint, it.status, backends.collect::<Vec<_>>().join(", "))
                }));
            }
        }
        let routes = mux.announced().map(|vip| ipnet::IpNet::from(vip).to_string()).collect();
        Ok(Answer::Balancing { state: own.chain(sessions).collect(), routes, vips })
    }
}
