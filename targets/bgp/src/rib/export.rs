//! Our own routes, as one peer is to see them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{AsPath, DEFAULT_PREFERENCE, Path};
use crate::family::Family;
use crate::wire::{self, Dialect};
use crate::{Desired, Policy};

/// How many prefixes one problem names.
const NAMED: usize = 32;
const TOO_LONG: &str = "the export policy adds more ASNs and communities than fit in an UPDATE";
const BAD_HOP: &str = "the next hop is not a unicast address";

/// One family's routes.
#[derive(Default)]
pub struct Export {
    pub routes: BTreeMap<IpNet, Arc<Path>>,
    /// Whether the family has a next hop, be it only from the policy.
    pub has_next_hop: bool,
    /// The routes that the policy accepts and that cannot be sent, each group with its reason.
    pub problems: Vec<String>,
}

impl Export {
    pub fn new(
        own: &Desired,
        policy: &Policy,
        family: Family,
        hop: Option<IpAddr>,
        dialect: Dialect,
    ) -> Self {
        let mut plain = Path {
            origin: 0,
            as_path: AsPath(Vec::new()),
            next_hop: hop.unwrap_or(family.unspecified()),
            med: own.med,
            local_preference: None,
            weight: 0,
            communities: Vec::new(),
            originator: None,
            cluster_length: 0,
        };
        plain.as_path.prepend((!dialect.is_internal).then_some(own.asn));

        // Few paths serve many prefixes, so each is finished and measured once.
        let mut finished = BTreeMap::<Cow<Path>, (Arc<Path>, usize)>::new();
        let (mut routes, mut unsent) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for prefix in own.announce.iter().copied().filter(|prefix| Family::of(prefix.addr()) == family) {
            let Some(judged) = crate::policy::judge(policy, prefix, &plain) else { continue };
            if hop.is_none() && judged.next_hop.is_unspecified() {
                continue;
            }
            let (path, room) = finished.entry(judged).or_insert_with_key(|judged| {
                let path = finish(judged, dialect);
                let room = wire::room(&path, dialect);
                (Arc::new(path), room)
            });
            if !wire::can_forward(path.next_hop, prefix) {
                unsent.entry(BAD_HOP).or_default().push(prefix);
            } else if *room < wire::size(&prefix) {
                unsent.entry(TOO_LONG).or_default().push(prefix);
            } else {
                routes.insert(prefix, path.clone());
            }
        }
        let problems = unsent.iter().map(|(why, prefixes)| format!("{}: {why}", name(prefixes))).collect();
        Self { has_next_hop: hop.is_some() || !routes.is_empty(), routes, problems }
    }
}

/// Leaves only what is sent, so that a change to the rest sends nothing.
fn finish(judged: &Path, dialect: Dialect) -> Path {
    let local_preference = dialect.is_internal.then(|| judged.local_preference.unwrap_or(DEFAULT_PREFERENCE));
    let mut path = Path { weight: 0, local_preference, ..judged.clone() };
    // An external peer may refuse a path that does not begin with our AS, which prepending has left last.
    if let Some(sequence) = path.as_path.0.first_mut().filter(|_| !dialect.is_internal) {
        sequence.asns.rotate_right(1);
    }
    path
}

fn name(prefixes: &[IpNet]) -> String {
    let names = prefixes.iter().take(NAMED).map(IpNet::to_string).collect::<Vec<_>>().join(", ");
    match prefixes.len().saturating_sub(NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}
