//! Best-path selection (RFC 4271, 9.1.2, with RFC 4456, 9).

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{AdjRibIn, DEFAULT_PREFERENCE, Path};
use crate::Route;
use crate::local::Local;

/// The routes learned from one peer.
pub struct Learned {
    pub peer: IpAddr,
    pub router_id: u32,
    pub is_internal: bool,
    pub rib: AdjRibIn,
}

/// A snapshot of all routes. It is cheap to take, so that another thread can do the selection.
#[derive(Default)]
pub struct Snapshot {
    pub own: Arc<Local>,
    pub learned: Vec<Learned>,
}

struct Candidate<'a> {
    prefix: IpNet,
    path: &'a Path,
    is_stale: bool,
    is_resolvable: bool,
    from: &'a Learned,
}

impl Snapshot {
    /// All routes, sorted by prefix, with each prefix's best route first.
    pub fn routes(&self) -> Vec<Route> {
        let mut routes: Vec<_> =
            self.own.prefixes.keys().map(|prefix| own_route(*prefix, self.own.med)).collect();
        for rivals in self.candidates().chunk_by(|one, other| one.prefix == other.prefix) {
            let winner = best(rivals).filter(|winner| self.own.prefixes.get(&winner.prefix).is_none());
            let is_winner =
                |rival: &Candidate| winner.is_some_and(|winner| winner.from.peer == rival.from.peer);
            routes.extend(rivals.iter().map(|rival| rival.route(is_winner(rival))));
        }
        routes.sort_by_key(|route| (route.prefix, !route.is_best, route.peer));
        routes
    }

    /// The best learned route of each prefix, sorted by prefix.
    pub fn best(&self) -> Vec<Route> {
        let candidates = self.candidates();
        let winners = candidates.chunk_by(|one, other| one.prefix == other.prefix).filter_map(best);
        winners.map(|winner| winner.route(true)).collect()
    }

    fn candidates(&self) -> Vec<Candidate<'_>> {
        let mut candidates = Vec::new();
        for from in &self.learned {
            candidates.extend(from.rib.routes().map(|(prefix, path, is_stale)| {
                let holds_hop = |networks: &Vec<IpNet>| networks.iter().any(|it| it.contains(&path.next_hop));
                let is_resolvable = self.own.resolvable.as_ref().is_none_or(holds_hop);
                Candidate { prefix, path, is_stale, is_resolvable, from }
            }));
        }
        candidates.sort_by_key(|candidate| candidate.prefix);
        candidates
    }
}

impl Candidate<'_> {
    fn route(&self, is_best: bool) -> Route {
        Route {
            prefix: self.prefix,
            peer: Some(self.from.peer),
            next_hop: Some(self.path.next_hop),
            as_path: self.path.as_path.asns().collect(),
            local_preference: self.path.local_preference,
            weight: self.path.weight,
            med: self.path.med,
            communities: self.path.communities.clone(),
            is_best,
            is_stale: self.is_stale,
        }
    }
}

fn own_route(prefix: IpNet, med: Option<u32>) -> Route {
    Route {
        prefix,
        peer: None,
        next_hop: None,
        as_path: Vec::new(),
        local_preference: None,
        weight: 0,
        med,
        communities: Vec::new(),
        is_best: true,
        is_stale: false,
    }
}

/// Selects the best route for one prefix. It eliminates routes rather than sorting them, because MEDs are
/// compared only within a neighboring AS, which gives no total order.
fn best<'a>(rivals: &'a [Candidate<'a>]) -> Option<&'a Candidate<'a>> {
    let rank = |path: &Path| {
        let preference = path.local_preference.unwrap_or(DEFAULT_PREFERENCE);
        (Reverse((path.weight, preference)), path.as_path.length(), path.origin)
    };
    let usable = || rivals.iter().filter(|rival| rival.is_resolvable);
    let top = usable().map(|rival| rank(rival.path)).min()?;
    let finalists = || usable().filter(|rival| rank(rival.path) == top);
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
