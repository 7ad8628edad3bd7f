//! Exports and imports a NIC's flows, so that its connections survive a live migration.

use std::collections::{HashMap, HashSet};

use southd_bpf::{Error, Object, now};

use crate::flows::Flows;
use crate::layout::{self, connection_state};
use crate::split_flows::{self, Connection};

pub(crate) const IMPORT_FLOW: &str = "import_flow";

/// The most connections that move with a NIC.
const MOST: usize = 65_536;

impl Flows {
    /// Serializes the live connections of each of `nics` that has any.
    pub(crate) fn export(&self, nics: &HashSet<u64>) -> Result<HashMap<u64, Vec<u8>>, Error> {
        let (time, mut live) = (now(), Vec::new());
        self.flows.dump(|key, flow| {
            live.extend((nics.contains(&key.nic) && flow[0].expires > time).then_some((*key, flow[0])))
        })?;
        // Those with the most time left come first. They are established TCP connections, which matter most.
        live.sort_by_key(|(_, flow)| std::cmp::Reverse(flow.expires));
        let mut exported = HashMap::<_, Vec<u8>>::new();
        for (key, flow) in &live {
            let bytes = exported.entry(key.nic).or_insert_with(|| split_flows::tag().into());
            if bytes.len() < MOST * size_of::<Connection>() {
                bytes.extend(bytemuck::bytes_of(&Connection::of(key, flow, time)));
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
    let Some(connections) = bytes.strip_prefix(&split_flows::tag()) else { return Ok(false) };
    for connection in connections.chunks_exact(size_of::<Connection>()).take(MOST) {
        let (state, part) = bytemuck::pod_read_unaligned::<Connection>(connection).join(nic);
        import_flow(object, &state, part)?;
    }
    Ok(true)
}
