//! Limits each network to its share of the sockets that the DNS server opens for guests.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use southd_protocol::resources::quotas::Table;
use southd_services::{Permit, Permits};
use southd_shares::Counter;

use crate::node::shares::Networks;

/// The forwarded queries and TCP connections that all guests together may have open.
const CAPACITY: u64 = 4096;

#[derive(Default)]
pub struct State {
    pub counter: Counter,
    /// Each NIC's network number, by `LocalNic::id`.
    nic_networks: HashMap<u64, u64>,
}

#[derive(Clone, Default)]
pub struct DnsSockets(Arc<Mutex<State>>);

/// One socket that is charged to a network until this is dropped.
struct Held {
    sockets: DnsSockets,
    network: u64,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.sockets.lock().counter.give_back(self.network, 1);
    }
}

impl DnsSockets {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn share(&self, networks: &Networks, nic_networks: HashMap<u64, u64>) {
        let mut state = self.lock();
        state.counter.set(CAPACITY, networks.quotas_of(Table::Sockets));
        state.nic_networks = nic_networks;
    }

    pub fn permits(&self) -> Permits {
        let sockets = self.clone();
        Arc::new(move |nic| {
            let mut state = sockets.lock();
            let network = *state.nic_networks.get(&nic)?;
            state
                .counter
                .take(network, 1)
                .then(|| Box::new(Held { sockets: sockets.clone(), network }) as Permit)
        })
    }
}
