//! The choice of each prefix's best route (RFC 4271, 9.1.2, with RFC 4456, 9).

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{AdjRibIn, DEFAULT_PREFERENCE, Path};
use crate::{Desired, Route};

/// One peer's routes.
pub struct Learned {
    pub peer: IpAddr,
    pub router_id: u32,
    pub is_internal: bool,
    pub rib: AdjRibIn,
}

/// All routes at one moment. The reader does the choosing, so a large table does not delay keep-alives.
#[derive(Default)]
pub struct Snapshot {
    pub own: Arc<Desired>,
    pub learned: Vec<Learned>,
}

struct Candidate<'a> {
    prefix: IpNet,
    path: &'a Path,
    is_stale: bool,
    from: &'a Learned,
}

impl Snapshot {
    /// By prefix, and the best of each prefix first.
    pub fn routes(&self) -> Vec<Route> {
        let mut candidates = Vec::new();
        for from in &self.learned {
            candidates.extend(from.rib.routes().map(|(prefix, path, is_stale)| Candidate {
                prefix,
                path,
                is_stale,
                from,
            }));
        }
        candidates.sort_by_key(|candidate| candidate.prefix);
        let mut routes: Vec<_> = self.own.announce.iter().copied().map(own_route).collect();
        for rivals in candidates.chunk_by(|one, other| one.prefix == other.prefix) {
            let winner = best(rivals).filter(|winner| !self.own.announce.contains(&winner.prefix));
            routes.extend(rivals.iter().map(|rival| Route {
                prefix: rival.prefix,
                peer: Some(rival.from.peer),
                next_hop: Some(rival.path.next_hop),
                as_path: rival.path.as_path.asns().collect(),
                local_preference: rival.path.local_preference,
                med: rival.path.med,
                communities: rival.path.communities.clone(),
                is_best: winner.is_some_and(|winner| winner.from.peer == rival.from.peer),
                is_stale: rival.is_stale,
            }));
        }
        routes.sort_by_key(|route| (route.prefix, !route.is_best, route.peer));
        routes
    }
}

fn own_route(prefix: IpNet) -> Route {
    Route {
        prefix,
        peer: None,
        next_hop: None,
        as_path: Vec::new(),
        local_preference: None,
        med: None,
        communities: Vec::new(),
        is_best: true,
        is_stale: false,
    }
}

/// MEDs compare only within a neighboring AS, which gives no total order: routes are struck out, not sorted.
fn best<'a>(rivals: &'a [Candidate<'a>]) -> Option<&'a Candidate<'a>> {
    let rank = |path: &Path| {
        (Reverse(path.local_preference.unwrap_or(DEFAULT_PREFERENCE)), path.as_path.length(), path.origin)
    };
    let top = rivals.iter().map(|rival| rank(rival.path)).min()?;
    let finalists = || rivals.iter().filter(|rival| rank(rival.path) == top);
    let is_undercut = |path: &Path| {
        finalists().any(|other| {
            other.path.as_path.neighbor() == path.as_path.neighbor()
                && other.path.med.unwrap_or(0) < path.med.unwrap_or(0)
        })
    };
    finalists().filter(|rival| !is_undercut(rival.path)).min_by_key(|Candidate { path, from, .. }| {
        (from.is_internal, path.originator.unwrap_or(from.router_id), path.cluster_length, from.peer)
    })
}
