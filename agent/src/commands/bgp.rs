//! `southd bgp` shows a node's BGP sessions and routes. `southd drain` withdraws a MUX's VIPs for maintenance.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use serde_json::json;
use southd_bgp::PeerSummary;
use southd_daemon::Output;
use southd_protocol::text::{OneLine, counted};

use super::table::table;
use crate::control::messages::Question;
use crate::control::reports::routing::BgpReport;
use crate::{Error, control};

/// How long a drain waits for the withdrawals to be sent to every peer.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How long it takes the other MUXes of a segment to hear of a drain, and to announce the VIPs.
const HANDOVER: Duration = Duration::from_secs(1);

pub async fn show(run_dir: &Path, output: Output) -> Result<(), Error> {
    let report: BgpReport = control::ask(run_dir, Question::Bgp).await?;
    Ok(output.print(&report, |out| print(out, &report))?)
}

fn print(out: &mut impl Write, report: &BgpReport) -> io::Result<()> {
    if report.is_drained {
        writeln!(out, "Drained: nothing is announced until `southd drain --undo`.\n")?;
    }
    if let Some(vips) = &report.held_vips {
        writeln!(out, "It has no BGP peer, and holds {} by ARP and ND.", counted(vips.len(), "VIP"))?;
        vips.iter().try_for_each(|vip| writeln!(out, "{vip}"))?;
        if report.peers.is_empty() {
            return Ok(());
        }
    }
    let peers = report.peers.iter().map(|peer| {
        let age = SystemTime::now().duration_since(peer.since).unwrap_or_default().as_secs();
        [
            peer.address.to_string(),
            peer.asn.to_string(),
            peer.state.to_string(),
            format!("{}:{:02}:{:02}", age / 3600, age / 60 % 60, age % 60),
            peer.announced.to_string(),
            peer.received.to_string(),
            peer.bfd.map_or("-".into(), |state| state.to_string()),
            OneLine(peer.last_error.as_deref().unwrap_or_default()).to_string(),
        ]
    });
    table(out, ["PEER", "AS", "STATE", "FOR", "ANNOUNCED", "RECEIVED", "BFD", "LAST ERROR"], peers)?;
    writeln!(out)?;
    let routes = report.routes.iter().map(|route| {
        let marks =
            [(route.is_best, "best"), (route.is_stale, "stale")].into_iter().filter(|(holds, _)| *holds);
        [
            route.prefix.to_string(),
            route.peer.map_or("local".into(), |peer| peer.to_string()),
            route.next_hop.map_or("-".into(), |hop| hop.to_string()),
            marks.map(|(_, mark)| mark).collect::<Vec<_>>().join(","),
            route.as_path.iter().map(u32::to_string).collect::<Vec<_>>().join(" "),
        ]
    });
    table(out, ["PREFIX", "FROM", "NEXT HOP", "FLAGS", "AS PATH"], routes)
}

/// Drains the MUX, or ends the drain with `undo`. A drain returns once every withdrawal has been sent.
pub async fn drain(run_dir: &Path, undo: bool, output: Output) -> Result<(), Error> {
    let deadline = Instant::now() + TIMEOUT;
    let mut peers: Vec<PeerSummary> = control::ask(run_dir, Question::Drain { undo }).await?;
    while let Some(peer) = peers.iter().find(|peer| !undo && peer.announced > 0) {
        if Instant::now() > deadline {
            return Err(Error::Incomplete(format!(
                "it is drained, but {} has not taken the withdrawals yet",
                peer.address
            )));
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
        peers = control::ask::<BgpReport>(run_dir, Question::Bgp).await?.peers;
    }
    let is_layer2 =
        peers.is_empty() && control::ask::<BgpReport>(run_dir, Question::Bgp).await?.held_vips.is_some();
    if is_layer2 && !undo {
        tokio::time::sleep(HANDOVER).await;
    }
    Ok(output.print(&json!({"isDrained": !undo, "peers": peers}), |out| {
        if undo {
            return writeln!(out, "The VIPs are announced again.");
        }
        if peers.is_empty() && !is_layer2 {
            return writeln!(
                out,
                "It will announce nothing. It has no session yet, so routers may still hold its old routes."
            );
        }
        writeln!(out, "The VIPs are withdrawn. Packets that still arrive are forwarded.")?;
        peers.iter().filter(|peer| peer.state != southd_bgp::State::Established).try_for_each(|peer| {
            let why = "has no session to hear that on, and may hold the routes until its restart time ends";
            writeln!(out, "{} {why}.", peer.address)
        })
    })?)
}
