//! Import and export policy: which routes are accepted, and how their attributes are changed.

use std::borrow::Cow;

use ipnet::IpNet;

use crate::path::Path;
use crate::{Change, Criterion, Policy};

/// Applies the policy to a route. Returns its new attributes, or `None` if it is rejected.
pub(crate) fn evaluate<'a>(policy: &Policy, prefix: IpNet, path: &'a Path) -> Option<Cow<'a, Path>> {
    let mut path = Cow::Borrowed(path);
    for rule in &policy.0 {
        if !rule.criteria.iter().all(|criterion| holds(criterion, prefix, &path)) {
            continue;
        }
        for change in &rule.changes {
            apply(change, prefix, path.to_mut());
        }
        if let Some(accepts) = rule.accepts {
            return accepts.then_some(path);
        }
    }
    policy.0.iter().all(|rule| rule.accepts != Some(true)).then_some(path)
}

fn holds(criterion: &Criterion, prefix: IpNet, path: &Path) -> bool {
    match criterion {
        Criterion::Within(listed) => listed.iter().any(|outer| outer.contains(&prefix)),
        Criterion::NotWithin(listed) => !listed.iter().any(|outer| outer.contains(&prefix)),
        Criterion::NextHop(listed) => listed.contains(&path.next_hop),
        Criterion::Asns(range) => path.as_path.asns().any(|asn| range.contains(&asn)),
        Criterion::Community(listed) => path.communities.iter().any(|community| listed.contains(community)),
    }
}

fn apply(change: &Change, prefix: IpNet, path: &mut Path) {
    match change {
        // A peer would treat a path with AS 0 as malformed.
        Change::Prepend(asns) => path.as_path.prepend(asns.iter().copied().filter(|asn| *asn != 0)),
        Change::AddCommunities(listed) => {
            for community in listed {
                if !path.communities.contains(community) {
                    path.communities.push(*community);
                }
            }
        }
        Change::RemoveCommunities(listed) => path.communities.retain(|it| !listed.contains(it)),
        Change::ClearCommunities => path.communities.clear(),
        Change::Med(med) => path.med = *med,
        Change::Weight(weight) => path.weight = *weight,
        Change::Preference(preference) => path.local_preference = Some(*preference),
        Change::NextHop(hop) if hop.is_ipv4() == prefix.addr().is_ipv4() => path.next_hop = *hop,
        Change::NextHop(_) => {}
    }
}
