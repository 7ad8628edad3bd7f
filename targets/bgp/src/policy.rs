//! Which routes cross a session, and how they are changed on the way.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::rib::Path;

/// Rules that are tried in order, each on the route as the earlier ones left it.
///
/// A route that no rule decides is accepted, unless some rule accepts: then the policy lists what may pass.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy(pub Vec<Rule>);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    /// The verdict on a route that matches. With None the next rule is tried.
    pub accepts: Option<bool>,
    /// All must hold, so with none every route matches.
    pub criteria: Vec<Criterion>,
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Criterion {
    /// The prefix is one of these, or inside one.
    Within(Vec<IpNet>),
    NotWithin(Vec<IpNet>),
    NextHop(Vec<IpAddr>),
    /// Some AS of the path is in the range. Towards an external peer the path has our own.
    Asns(RangeInclusive<u32>),
    /// The route has one of these.
    Community(Vec<u32>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// Towards an external peer our own AS stays in front of these. AS 0 is left out.
    Prepend(Vec<u32>),
    AddCommunities(Vec<u32>),
    RemoveCommunities(Vec<u32>),
    ClearCommunities,
    Med(Option<u32>),
    /// The highest wins, before local preference. It is never sent.
    Weight(u32),
    /// It is sent only to an internal peer.
    Preference(u32),
    /// Only for prefixes of its family.
    NextHop(IpAddr),
}

impl Policy {
    /// None for a route that is refused.
    pub(crate) fn judge<'a>(&self, prefix: IpNet, path: &'a Path) -> Option<Cow<'a, Path>> {
        let mut path = Cow::Borrowed(path);
        for rule in &self.0 {
            if !rule.criteria.iter().all(|criterion| criterion.holds(prefix, &path)) {
                continue;
            }
            for change in &rule.changes {
                change.apply(prefix, path.to_mut());
            }
            if let Some(accepts) = rule.accepts {
                return accepts.then_some(path);
            }
        }
        self.0.iter().all(|rule| rule.accepts != Some(true)).then_some(path)
    }
}

impl Criterion {
    fn holds(&self, prefix: IpNet, path: &Path) -> bool {
        match self {
            Self::Within(listed) => listed.iter().any(|outer| outer.contains(&prefix)),
            Self::NotWithin(listed) => !listed.iter().any(|outer| outer.contains(&prefix)),
            Self::NextHop(listed) => listed.contains(&path.next_hop),
            Self::Asns(range) => path.as_path.asns().any(|asn| range.contains(&asn)),
            Self::Community(listed) => path.communities.iter().any(|community| listed.contains(community)),
        }
    }
}

impl Change {
    fn apply(&self, prefix: IpNet, path: &mut Path) {
        match self {
            // A peer would take a path through AS 0 for malformed.
            Self::Prepend(asns) => path.as_path.prepend(asns.iter().copied().filter(|asn| *asn != 0)),
            Self::AddCommunities(listed) => {
                for community in listed {
                    if !path.communities.contains(community) {
                        path.communities.push(*community);
                    }
                }
            }
            Self::RemoveCommunities(listed) => path.communities.retain(|it| !listed.contains(it)),
            Self::ClearCommunities => path.communities.clear(),
            Self::Med(med) => path.med = *med,
            Self::Weight(weight) => path.weight = *weight,
            Self::Preference(preference) => path.local_preference = Some(*preference),
            Self::NextHop(hop) if hop.is_ipv4() == prefix.addr().is_ipv4() => path.next_hop = *hop,
            Self::NextHop(_) => {}
        }
    }
}
