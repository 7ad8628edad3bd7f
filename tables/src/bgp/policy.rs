//! Route policies: which routes cross a session, and how they are changed on the way.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

/// Rules that are tried in order, each on the route as the earlier ones left it.
///
/// A route that no rule decides is accepted, unless some rule accepts: then the policy lists what may pass.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy(pub Vec<Rule>);

/// One entry of a route policy.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    /// The verdict on a route that matches. With None the next rule is tried.
    pub accepts: Option<bool>,
    /// The conditions, all of which must hold. With none, every route matches.
    pub criteria: Vec<Criterion>,
    pub changes: Vec<Change>,
}

/// A condition on a route.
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

/// A change to a route's attributes.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// Prepends to the AS path. Towards an external peer our own AS stays in front. AS 0 is left out.
    Prepend(Vec<u32>),
    AddCommunities(Vec<u32>),
    RemoveCommunities(Vec<u32>),
    ClearCommunities,
    Med(Option<u32>),
    /// Sets the weight. The highest wins, before local preference, and it is never sent.
    Weight(u32),
    /// Sets the local preference, which is sent only to an internal peer.
    Preference(u32),
    /// Sets the next hop, for prefixes of its address family only.
    NextHop(IpAddr),
}
