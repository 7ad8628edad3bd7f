//! Carries the switch's state over from the previous build's maps in an upgrade.
//! `docs/operations/upgrades.md` has the steps.

use southd_bpf::{Error, Object, PreviousMaps, Recent};

use crate::flow_export::{self, IMPORT_FLOW};
use crate::layout::{self, *};
use crate::split_flows;

/// The map in which release 0.1.0 has its NAT sessions. `flows` is pinned under this name too, for a rollback.
const SESSIONS: &str = "sessions";

/// The previous build's maps of everything that the programs write.
pub(crate) struct Takeover {
    flows: PreviousMaps<flow_key, flow>,
    sessions: PreviousMaps<flow_key, flow>,
    fragments: Recent<fragment_key, fragment>,
    sightings: Recent<fdb_key, learned_mac>,
    counters: PreviousMaps<u64, counters>,
    budgets: PreviousMaps<u64, budget>,
    /// Release 0.1.0 has its drop counters in `counters`.
    drops: PreviousMaps<u64, budget>,
    hits: PreviousMaps<u64, u64>,
}

impl Takeover {
    pub(crate) fn begin(object: &mut Object) -> Result<Self, Error> {
        object.pin_as(&FLOWS, SESSIONS)?;
        Ok(Self {
            flows: object.previous_maps(&FLOWS),
            sessions: object.previous_maps_named(SESSIONS, &FLOWS),
            fragments: Recent::of(object, [FRAGMENTS, RESERVED_FRAGMENTS]),
            sightings: Recent::of(object, [SIGHTINGS, RESERVED_SIGHTINGS]),
            counters: object.previous_maps(&COUNTERS),
            budgets: object.previous_maps(&BUDGETS),
            drops: object.previous_maps_named(COUNTERS.name(), &BUDGETS),
            hits: object.previous_maps(&HITS),
        })
    }

    /// Copies the entries that the old programs have changed since the last call.
    pub(crate) fn catch_up(&mut self, object: &mut Object, max_flows: u32) -> Result<(), Error> {
        if !self.flows.is_empty() || !self.sessions.is_empty() {
            object.load_program(IMPORT_FLOW)?;
        }
        // These entries were within their shares, and might not be if checked again in another order. So they
        // are checked only if the new table is smaller, to leave room in it.
        let share = if self.flows.are_larger_than(max_flows) { 0 } else { ALREADY_ADMITTED };
        let time = southd_bpf::now();
        let import = |state: connection_state, part, replaces| {
            let flags = FROM_UPGRADE | share | part | if replaces { OVERWRITES } else { 0 };
            if state.flow.expires > time { flow_export::import_flow(object, &state, flags) } else { Ok(()) }
        };
        // Sessions come first. Without its flow a reply is only dropped, but without its session it would
        // leave untranslated.
        self.sessions.news(|key, session, replaces| {
            // A later build has only flows there, and a rollback has made a session of each of them.
            let is_session = session.version == 0 && session.public != ip::default();
            match is_session {
                true => import(split_flows::from_session(key, session), SESSION_ONLY, replaces),
                false => Ok(()),
            }
        })?;
        self.flows
            .news(|key, flow, replaces| import(connection_state { key: *key, flow: *flow }, 0, replaces))?;
        self.fragments.copy_to(object, |it| it.expires.into())?;
        self.sightings.copy_to(object, |it| it.expires.into())
    }

    /// Adds the previous build's counters to this build's.
    pub(crate) fn add_counts(self, object: &mut Object) -> Result<(), Error> {
        self.counters.add_to(object, "add_to_counters", |counts| counts)?;
        self.drops.add_to(object, "add_to_budgets", |drops| drops)?;
        self.hits.add_to(object, "add_to_hits", |count| count)?;
        self.budgets
            .add_to(object, "add_to_budgets", |budget| layout::budget { of: Default::default(), ..budget })
    }
}
