//! The diagnostic `ConnectivityCheck`. The sender's host sends a real packet, and each node on its way traces it.

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};
use southd_protocol::diagnosis::{Answer, Hop, Inquiry, Packet, Protocol, StageKind, Verdict};
use southd_protocol::{Document, Kind, ResourceRef};

use super::ask::{ask, wrong_answer};
use crate::shared::SharedState;
use crate::state::{ControllerState, vips_of};

/// The most nodes that a packet is followed through. It needs three: a host, a MUX and the back end's host.
const HOPS: usize = 4;

pub struct Check {
    /// The sender's host or gateway, if it has one.
    pub node: Option<ResourceRef>,
    pub packet: Packet,
    /// Whether the request named a port. If it did not, a TCP reset counts as a reply.
    pub needs_listener: bool,
    pub is_traced: bool,
}

async fn is_public_vip(shared: &SharedState, address: IpAddr) -> bool {
    let has_it = |state: &ControllerState, owner: &Arc<Document>| {
        vips_of(&state.goal, &owner.reference)
            .iter()
            .any(|vip| vip.address == address && vip.network.is_none())
    };
    let mut is_found = false;
    shared.scan([Kind::PublicIpAddresses, Kind::LoadBalancers], has_it, |has_it| is_found |= has_it).await;
    is_found
}

/// Any MUX, and a connected one if there is one. The routers may choose another, but all have the same tables.
fn some_mux(state: &ControllerState) -> Option<ResourceRef> {
    let muxes = state.goal.of_kind(Kind::LoadBalancerMuxes).map(|it| &it.reference);
    muxes.min_by_key(|mux| !state.sessions.is_connected(mux)).cloned()
}

impl Check {
    /// Runs the check, and gives the property `result`.
    pub async fn run(self, shared: SharedState) -> Value {
        let mut hops = Vec::new();
        let followed = self.follow(&shared, &mut hops).await;
        let failure = self.judge(&hops, followed).err();
        let nodes = hops.iter().enumerate().filter(|_| self.is_traced).map(|(number, hop)| {
            let kind = match (number, hop.onward.is_some()) {
                (0, _) => "Sender",
                (_, false) if hop.trace.node.kind != Kind::LoadBalancerMuxes => "Receiver",
                _ => "Transit",
            };
            json!({"nodeType": kind, "nodeSequenceNumber": number + 1, "traceOutput": hop.trace.lines(), "trace": hop.trace})
        });
        json!({
            "status": if failure.is_some() { "Failure" } else { "Success" },
            "roundTripTimeMSec": hops.first().and_then(|hop| hop.round_trip).unwrap_or(0).div_ceil(1000),
            "errorMessage": failure.unwrap_or_default(),
            "nodeOutput": nodes.collect::<Value>(),
        })
    }

    async fn follow(&self, shared: &SharedState, hops: &mut Vec<Hop>) -> Result<(), String> {
        let mut node = self.node.clone().ok_or("no host has a port for the sender; is its VM off?")?;
        let mut inquiry = Inquiry::Send(self.packet.clone());
        while hops.len() < HOPS {
            let Answer::Hop(hop) = ask(shared, &node, inquiry).await? else {
                return Err(wrong_answer(&node));
            };
            let Some(onward) = hops.push_mut(*hop).onward.clone() else { break };
            node = match &onward.node {
                Some(next) => next.clone(),
                None if is_public_vip(shared, onward.destination).await => {
                    some_mux(&*shared.lock().await).ok_or("there is no MUX")?
                }
                None => break,
            };
            inquiry = Inquiry::Receive(onward);
        }
        Ok(())
    }

    /// Says why the check has failed, if it has. A real reply counts as success, whatever the traces say.
    fn judge(&self, hops: &[Hop], followed: Result<(), String>) -> Result<(), String> {
        let (Some(first), Some(last)) = (hops.first(), hops.last()) else { return followed };
        if first.is_reset && self.needs_listener {
            return Err(
                "the network carries it, and the receiver answers with a reset: nothing listens on that port"
                    .into(),
            );
        }
        if first.round_trip.is_some() {
            return Ok(());
        }
        followed?;
        let node = &last.trace.node;
        match last.trace.verdict {
            Verdict::Dropped => {
                let stages = &last.trace.stages;
                let cause = stages.last().map(|it| it.message.as_str()).unwrap_or_default();
                let decider = stages
                    .iter()
                    .rev()
                    .nth(1)
                    .filter(|it| matches!(it.stage, StageKind::Acl | StageKind::Route));
                let decider =
                    decider.and_then(|it| it.resource_ref.as_ref()).map(|name| format!(" at {name}"));
                Err(format!("{node} drops it{}: {cause}", decider.unwrap_or_default()))
            }
            Verdict::Answered => Ok(()),
            Verdict::Forwarded if last.onward.is_none() => Err("it is a broadcast; name one receiver".into()),
            Verdict::Forwarded => Err(format!("{node} sends it out of the fabric, and no reply comes")),
            Verdict::Delivered if !last.has_arrived => Err(format!(
                "every node would pass it, but it does not come to {node}; run `southd doctor` on {} to check the underlay",
                first.trace.node
            )),
            Verdict::Delivered if last.has_replied => Err(format!(
                "the receiver replies, and that is lost on its way back; trace from the receiver, and run `southd doctor` on {node}"
            )),
            Verdict::Delivered if self.packet.protocol == Protocol::Udp => Ok(()),
            Verdict::Delivered => Err(format!(
                "it comes to the receiver's port on {node}, and no reply comes back; check the guest's address and its own firewall"
            )),
        }
    }
}
