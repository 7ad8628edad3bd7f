//! The diagnostic `SlbState`: the load balancing in the goal, and what each MUX reports of it.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use serde_json::{Value, json};
use southd_protocol::Kind;
use southd_protocol::diagnosis::{Answer, Inquiry};
use southd_protocol::resources::{BalancerManager, LogicalNetwork, Mux, Server};

use super::ask::{ask, wrong_answer};
use crate::shared::SharedState;
use crate::state::{ControllerState, vips_of};

/// The `dataUnits` of a section: lines of text, by name.
type Units = BTreeMap<String, Vec<String>>;

fn section(name: &str, description: &str, units: Units, has_failed: bool) -> Value {
    let units: Value = units.into_iter().map(|(name, value)| json!({"name": name, "value": value})).collect();
    json!({"name": name, "description": description, "dataRetrievalFailed": has_failed, "dataUnits": units})
}

/// The sections that come from the goal: the VIPs, the routers, the hosts and the VIP ranges.
fn of_goal(state: &ControllerState) -> [Units; 4] {
    let goal = &state.goal;
    let owners = goal
        .of_kind(Kind::LoadBalancers)
        .chain(goal.of_kind(Kind::PublicIpAddresses))
        .map(|it| &it.reference);
    let vips = owners
        .map(|it| (it.path(), Vec::from_iter(vips_of(goal, it).iter().map(|vip| vip.address.to_string()))));
    let routers = goal.all::<Mux>().map(|(name, mux)| {
        let peers = mux
            .peers
            .iter()
            .map(|peer| format!("AS {} peers with {} in AS {}", mux.asn.0, peer.address, peer.asn.0));
        (name.path(), peers.collect())
    });
    let hosts = goal.all::<Server>().map(|(name, server)| {
        let presence = if state.sessions.is_connected(name) { "Connected" } else { "Away" }.to_owned();
        (
            name.path(),
            [presence].into_iter().chain(server.addresses.iter().map(ToString::to_string)).collect(),
        )
    });
    let pools = goal.single::<BalancerManager>().into_iter().flat_map(|manager| &manager.pools);
    let ranges = pools.filter_map(|pool| {
        let subnet = goal.get::<LogicalNetwork>(&pool.subnet.network)?.subnet(&pool.subnet.id)?;
        subnet
            .pool(&pool.id)
            .map(|range| (pool.to_string(), vec![format!("{}-{}", range.start(), range.end())]))
    });
    [vips.filter(|(_, all)| !all.is_empty()).collect(), routers.collect(), hosts.collect(), ranges.collect()]
}

/// Runs the diagnostic, and gives the properties `status` and `output` of its result.
pub async fn run(shared: SharedState) -> Value {
    let (muxes, [vips, routers, hosts, ranges]) = {
        let state = shared.lock().await;
        let muxes: Vec<_> = state.goal.all::<Mux>().map(|(name, _)| name.clone()).collect();
        (muxes, tokio::task::block_in_place(|| of_goal(&state)))
    };
    let answers = join_all(muxes.iter().map(|mux| ask(&shared, mux, Inquiry::Balancing))).await;
    let (mut states, mut announced, mut on_muxes, mut has_failed) =
        (Units::new(), Units::new(), Units::new(), false);
    for (mux, answer) in muxes.iter().zip(answers) {
        let state = match answer {
            Ok(Answer::Balancing { state, routes, vips }) => {
                announced.insert(mux.path(), routes);
                for (vip, lines) in vips {
                    on_muxes
                        .entry(vip)
                        .or_default()
                        .extend(lines.iter().map(|line| format!("{mux}: {line}")));
                }
                state
            }
            other => {
                has_failed = true;
                vec![other.err().unwrap_or_else(|| wrong_answer(mux))]
            }
        };
        states.insert(mux.path(), state);
    }
    let of_fabric = [
        section("SlbmVips", "Slbm Vips", vips, false),
        section("MuxState", "Mux State", states, has_failed),
        section("RouterConfiguration", "Router Configuration", routers, false),
        section("ConnectedHostInfo", "Connected Host Info", hosts, false),
        section("VipRanges", "Vip Ranges", ranges, false),
        section("MuxRoutes", "Mux Routes", announced, has_failed),
    ];
    let of_tenants = [section("VipConsolidatedState", "Vip Consolidated State", on_muxes, has_failed)];
    json!({"status": "Success", "output": {"dataGroups": [
        {"name": "Fabric", "description": "Fabric Slb State", "dataSections": of_fabric},
        {"name": "Tenant", "description": "Tenant Slb State", "dataSections": of_tenants},
    ]}})
}
