//! Tracks how networks share the tables and queues that traffic fills, such as the flow table: their quotas, their use
//! and their refusals.

use std::collections::BTreeMap;

use southd_plan::Admission;
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::quotas::{Quotas, Table};
use southd_protocol::resources::{NetworkManager, VirtualNetwork};
use southd_protocol::{Kind, ResourceRef};
use southd_shares::{Counter, Limits, Shared, Shares, Usage};
use strum::IntoEnumIterator;

/// The networks on this node with their quotas, by the numbers that the targets know them by.
#[derive(Default)]
pub struct Networks {
    by_number: BTreeMap<u64, (ResourceRef, Quotas)>,
    /// All that admission was charging when the list was made.
    charged: Vec<ResourceRef>,
}

impl Networks {
    /// Lists the networks that admission charges. It does nothing if neither they nor their quotas can have changed.
    pub fn update(&mut self, admission: &Admission, goal: &Goal, changed: &[Changed]) {
        let has_quotas =
            |it: &Changed| matches!(it.reference.kind, Kind::VirtualNetworks | Kind::VirtualNetworkManager);
        if admission.used().keys().eq(&self.charged) && !changed.iter().any(has_quotas) {
            return;
        }
        let defaults = goal.single::<NetworkManager>().map(|manager| &manager.default_quotas);
        let networks = admission.used().keys();
        let networks = networks.filter(|it| matches!(it.kind, Kind::VirtualNetworks | Kind::LogicalNetworks));
        let with_quotas = |network: &ResourceRef| {
            let own = goal.get::<VirtualNetwork>(network).map(|it| &it.quotas);
            let quotas = own.into_iter().flat_map(|own| defaults.into_iter().flatten().chain(own));
            (
                network.fingerprint(&[]),
                (network.clone(), quotas.map(|(table, most)| (*table, *most)).collect()),
            )
        };
        self.by_number = networks.map(with_quotas).collect();
        self.charged = admission.used().keys().cloned().collect();
    }

    pub fn quotas_of(&self, table: Table) -> impl Iterator<Item = (u64, Option<u64>)> {
        self.by_number.iter().map(move |(id, (_, quotas))| (*id, quotas.get(&table).copied().map(u64::from)))
    }

    /// Each network's quotas for the tables that the BPF programs enforce.
    pub fn for_programs(&self) -> BTreeMap<u64, southd_shares::Quotas> {
        let tables: Vec<_> =
            Shared::iter().filter_map(|it| Some((it, <&str>::from(it).parse::<Table>().ok()?))).collect();
        let translate = |quotas: &Quotas| {
            tables.iter().filter_map(|(shared, table)| Some((*shared, *quotas.get(table)?))).collect()
        };
        self.by_number.iter().map(|(id, (_, quotas))| (*id, translate(quotas))).collect()
    }

    pub fn quotas(&self) -> impl Iterator<Item = (&ResourceRef, &Quotas)> {
        self.by_number.values().map(|(network, quotas)| (network, quotas))
    }

    pub fn name(&self, id: u64) -> Option<&ResourceRef> {
        self.by_number.get(&id).map(|(network, _)| network)
    }
}

/// One reading of the limits and the use of the tables that traffic fills, by table name.
#[derive(Default)]
pub struct Reading {
    pub limits: Vec<(&'static str, Limits)>,
    /// The table, the network's number, and that network's use of the table.
    pub usage: Vec<(&'static str, u64, Usage)>,
}

impl Reading {
    pub fn of(shares: &Shares) -> Result<Self, southd_vswitch::Error> {
        Ok(Self {
            limits: shares.limits().map(|(table, limits)| (table.into(), limits)).collect(),
            usage: shares
                .usage()?
                .into_iter()
                .map(|(network, table, it)| (table.into(), network, it))
                .collect(),
        })
    }

    pub fn add(&mut self, table: Table, counter: &Counter) {
        self.limits.push((table.into(), counter.limits()));
        self.usage.extend(counter.usage().map(|(network, usage)| (table.into(), network, usage)));
    }
}

/// Tracks which networks were refused a flow or a load-balanced connection between the last two readings.
#[derive(Default)]
pub struct TablePressure {
    refused: Option<BTreeMap<(&'static str, u64), u64>>,
    /// Each such refusal: the table, the refused network, and the network that uses most of that table.
    pub lately: Vec<(&'static str, u64, u64)>,
}

impl TablePressure {
    /// Compares a reading with the last one.
    pub fn note(&mut self, reading: &Reading) {
        let watched: [&str; 2] = [Shared::Flows, Shared::Connections].map(Into::into);
        let usage = || reading.usage.iter().filter(|(table, ..)| watched.contains(table));
        let fullest = watched.map(|table| usage().filter(|it| it.0 == table).max_by_key(|it| it.2.used));
        let refused: BTreeMap<_, _> = usage()
            .filter(|it| it.2.refused > 0)
            .map(|(table, network, it)| ((*table, *network), it.refused))
            .collect();
        // The kernel's counts outlast the agent, so the first reading is only the one to compare with.
        let is_news = |key, count| self.refused.as_ref().is_some_and(|before| before.get(key) != Some(count));
        let news = refused.iter().filter(|(key, count)| is_news(*key, *count));
        let fullest_of = |table| fullest.iter().flatten().find(|it| it.0 == table).map_or(0, |it| it.1);
        self.lately = news.map(|((table, network), _)| (*table, *network, fullest_of(*table))).collect();
        self.refused = Some(refused);
    }
}
