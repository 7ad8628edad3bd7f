//! Exports and imports a NIC's flows and NAT sessions, so that its connections survive a live migration.

use std::collections::{HashMap, HashSet};

use southd_bpf::{Error, Object, fingerprint, now};

use crate::flows::Flows;
use crate::layout::{self, connection_state};

pub(crate) const IMPORT_FLOW: &str = "import_flow";

/// The most connections that move with a NIC.
const MOST: usize = 65_536;

/// The tag that an export starts with. It differs between builds or machines that would misread each other's
/// exports.
fn format() -> [u8; 8] {
    fingerprint(&(layout::FLOWS.layout, layout::SESSIONS.layout)).get().to_ne_bytes()
}

impl Flows {
    /// Serializes the live connections of each of `nics` that has any.
    pub(crate) fn export(&self, nics: &HashSet<u64>) -> Result<HashMap<u64, Vec<u8>>, Error> {
        let (time, mut states) = (now(), HashMap::<_, connection_state>::new());
        self.flows.dump(|key, flow| {
            if nics.contains(&key.nic) && flow[0].expires > time {
                states.entry(*key).or_default().flow =
                    layout::flow { expires: flow[0].expires - time, ..flow[0] };
            }
        })?;
        self.sessions.dump(|key, session| {
            if nics.contains(&key.nic) && session[0].expires > time {
                let expires = session[0].expires - time;
                states.entry(*key).or_default().session = layout::session { expires, ..session[0] };
            }
        })?;
        // Those with the most time left come first. They are established TCP connections, which matter most.
        let mut states: Vec<_> =
            states.into_iter().map(|(key, state)| connection_state { key, ..state }).collect();
        states.sort_by_key(|state| std::cmp::Reverse(state.flow.expires));
        let mut exported = HashMap::<_, Vec<u8>>::new();
        for state in &states {
            let bytes = exported.entry(state.key.nic).or_insert_with(|| format().into());
            if bytes.len() < MOST * size_of::<connection_state>() {
                bytes.extend(bytemuck::bytes_of(state));
            }
        }
        Ok(exported)
    }
}

/// Runs the `import_flow` program for one connection.
pub(crate) fn import_flow(
    object: &Object,
    state: &connection_state,
    origin: layout::import_flag,
) -> Result<(), Error> {
    object.run(IMPORT_FLOW, &[&[origin as u8; 14], bytemuck::bytes_of(state)].concat()).map(drop)
}

/// Imports for `nic` what `export` returned. Returns false if that has another format.
pub(crate) fn import(object: &Object, nic: u64, bytes: &[u8]) -> Result<bool, Error> {
    let Some(states) = bytes.strip_prefix(&format()) else { return Ok(false) };
    for state in states.chunks_exact(size_of::<connection_state>()).take(MOST) {
        let mut state: connection_state = bytemuck::pod_read_unaligned(state);
        state.key.nic = nic;
        import_flow(object, &state, 0)?;
    }
    Ok(true)
}
