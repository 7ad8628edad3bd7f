//! The local routes as they are announced to one peer, after its export policy.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{AsPath, DEFAULT_PREFERENCE, Path};
use crate::Policy;
use crate::family::Family;
use crate::local::Local;
use crate::wire::{self, Encoding};

/// How many prefixes one problem names.
const NAMED: usize = 32;
const TOO_LONG: &str = "the export policy adds more ASNs and communities than fit in an UPDATE";
const BAD_HOP: &str = "the next hop is not a unicast address";

/// One family's routes.
#[derive(Default)]
pub struct Export {
    pub routes: BTreeMap<IpNet, Arc<Path>>,
    /// Whether the family has a next hop before the policy gives any.
    has_own_hop: bool,
    /// The prefixes that the policy accepts and that cannot be sent, by the reason.
    unsent: BTreeMap<&'static str, BTreeSet<IpNet>>,
    /// The same in words.
    pub problems: Vec<String>,
}

impl Export {
    pub fn new(
        own: &Local,
        prefixes: impl Iterator<Item = IpNet>,
        policy: &Policy,
        family: Family,
        hop: Option<IpAddr>,
        encoding: Encoding,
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
        plain.as_path.prepend((!encoding.is_internal).then_some(own.asn));

        // Few paths serve many prefixes, so each is finished and measured once.
        let mut finished = BTreeMap::<Cow<Path>, (Arc<Path>, usize)>::new();
        let (mut routes, mut unsent) = (BTreeMap::new(), BTreeMap::<_, BTreeSet<_>>::new());
        for prefix in prefixes.filter(|prefix| Family::of(prefix.addr()) == family) {
            let accepted = match own.attributes.get(&prefix) {
                Some(it) => {
                    let path = Path {
                        med: it.med.or(plain.med),
                        communities: it.communities.clone(),
                        ..plain.clone()
                    };
                    crate::policy::evaluate(policy, prefix, &path).map(|path| Cow::Owned(path.into_owned()))
                }
                None => crate::policy::evaluate(policy, prefix, &plain),
            };
            let Some(accepted) = accepted else { continue };
            if hop.is_none() && accepted.next_hop.is_unspecified() {
                continue;
            }
            let (path, room) = finished.entry(accepted).or_insert_with_key(|accepted| {
                let path = finish(accepted, encoding);
                let room = wire::room(&path, encoding);
                (Arc::new(path), room)
            });
            if !wire::can_forward(path.next_hop, prefix) {
                unsent.entry(BAD_HOP).or_default().insert(prefix);
            } else if *room < wire::size(&prefix) {
                unsent.entry(TOO_LONG).or_default().insert(prefix);
            } else {
                routes.insert(prefix, path.clone());
            }
        }
        Self { has_own_hop: hop.is_some(), routes, problems: describe(&unsent), unsent }
    }

    /// Whether the family has a next hop, be it only from the policy.
    pub fn has_next_hop(&self) -> bool {
        self.has_own_hop || !self.routes.is_empty()
    }

    /// Takes in the routes of `more`, and drops those to the prefixes that have `gone`.
    pub fn amend(&mut self, more: Self, gone: &[IpNet]) {
        self.routes.extend(more.routes);
        more.unsent
            .into_iter()
            .for_each(|(why, prefixes)| self.unsent.entry(why).or_default().extend(prefixes));
        for prefix in gone {
            self.routes.remove(prefix);
            self.unsent.retain(|_, prefixes| !prefixes.remove(prefix) || !prefixes.is_empty());
        }
        self.problems = describe(&self.unsent);
    }
}

fn describe(unsent: &BTreeMap<&str, BTreeSet<IpNet>>) -> Vec<String> {
    unsent.iter().map(|(why, prefixes)| format!("{}: {why}", name(prefixes))).collect()
}

/// Leaves only what is sent, so that a change to the rest sends nothing.
fn finish(accepted: &Path, encoding: Encoding) -> Path {
    let local_preference =
        encoding.is_internal.then(|| accepted.local_preference.unwrap_or(DEFAULT_PREFERENCE));
    let mut path = Path { weight: 0, local_preference, ..accepted.clone() };
    // An external peer may refuse a path that does not begin with our AS, which prepending has left last.
    if let Some(sequence) = path.as_path.0.first_mut().filter(|_| !encoding.is_internal) {
        sequence.asns.rotate_right(1);
    }
    path
}

fn name(prefixes: &BTreeSet<IpNet>) -> String {
    let names = prefixes.iter().take(NAMED).map(IpNet::to_string).collect::<Vec<_>>().join(", ");
    match prefixes.len().saturating_sub(NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}
