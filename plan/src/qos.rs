//! Plans QoS: turns the NICs' bandwidth limits and reservations into HTB classes.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::SwitchManager;
use southd_protocol::resources::managers::{ReservationMode, Reservations};
use southd_protocol::resources::port_settings::PortSettings;
use southd_protocol::status::{Finding, StateCode};
use southd_tables::kernel::{CLASSES, Class, Shape, class_id};
use southd_tables::switch::{Host, Queue};

use crate::nic::Nics;
use crate::{Facts, LocalNic, numbers};

/// One Mbit/s, in bytes per second.
const MBIT: u64 = 125_000;
/// The lowest guaranteed rate. HTB needs some rate, and a NIC must always be able to send ARP and acknowledgements.
const LEAST: u64 = MBIT / 10;
/// The bytes of an Ethernet header.
const HEADER: u64 = 14;
/// The other bytes that a frame takes on the wire: preamble, checksum and gap.
const FRAMING: u64 = 24;
/// The highest weight of a class, which is how many large packets it sends in one turn.
const HEAVIEST: u64 = 32;

/// The HTB classes of a host.
#[derive(Debug, Default, PartialEq)]
pub struct Qos {
    /// The classes for what the NICs send.
    pub shaper: Option<Shape>,
    /// The limit on what each NIC receives, by its port's interface index.
    pub ports: BTreeMap<u32, Shape>,
}

fn rate(mbps: NonZeroU32) -> u64 {
    u64::from(mbps.get()) * MBIT
}

impl Qos {
    /// Gives each NIC its queue.
    pub(crate) fn plan(goal: &Goal, facts: &Facts, host: &Host<ResourceRef>, nics: &mut Nics) -> Self {
        if !facts.port_tags.is_empty() {
            nics.values_mut().for_each(|nic| apply_port_limits(facts, nic));
        }
        let asks = |it: PortSettings| {
            it.inbound_mbps.is_some() || it.outbound_mbps.is_some() || it.reservation.is_some()
        };
        if !nics.values().any(|nic| asks(nic.settings)) {
            return Self::default();
        }
        let settings = goal.single::<SwitchManager>().map(|manager| manager.reservations).unwrap_or_default();
        let mut open: Vec<_> =
            nics.values_mut().filter(|nic| nic.open_port().is_some()).map(Arc::make_mut).collect();
        let mut qos = Self::default();
        for nic in &mut open {
            if let (Some(port), Some(most)) = (&mut nic.port, nic.settings.inbound_mbps) {
                // Redirecting straight into the guest's end of a veth would bypass the queue.
                port.has_peer = false;
                qos.ports.insert(port.ifindex, Shape::at(rate(most)));
            }
        }
        let link = shared_link(facts, settings, &mut open);
        let waiting = open.iter().filter(|nic| link.is_some() || nic.settings.outbound_mbps.is_some());
        let numbers = numbers::assign(waiting.map(|nic| nic.id).collect(), CLASSES);
        // The shaper sees the tenants' frames, and the link carries them inside others.
        let total = link.map(|link| {
            link * (u64::from(host.mtu) + HEADER) / (u64::from(host.uplink_mtu) + HEADER + FRAMING)
        });
        let shares = link.zip(total).map(|(link, total)| share(link, total, settings, &mut open));
        let mut classes = BTreeMap::new();
        for (index, nic) in open.into_iter().enumerate() {
            let Some(&number) = numbers.get(&nic.id) else { continue };
            let most = nic.settings.outbound_mbps.map(rate).into_iter().chain(total).min().unwrap_or(LEAST);
            let class = shares.as_ref().map_or(Class::at(most), |shares| {
                let (guaranteed, weight) = shares[index];
                Class { guaranteed: guaranteed.max(LEAST).min(most), most, weight }
            });
            classes.insert(number, class);
            nic.queue =
                Some(Queue { class: class_id(number), has_maximum: nic.settings.outbound_mbps.is_some() });
        }
        // With no link to share, each class has all that it may use, and borrows nothing.
        qos.shaper = (!classes.is_empty()).then(|| Shape { total: total.unwrap_or(LEAST), classes });
        qos
    }
}

/// Lowers a NIC's maximums to those that its port was given, by libvirt's `<bandwidth>`.
fn apply_port_limits(facts: &Facts, nic: &mut Arc<LocalNic>) {
    let tags = nic.port.and_then(|port| facts.port_tags.get(&port.ifindex));
    if let Some(tags) = tags.filter(|tags| tags.inbound_mbps.or(tags.outbound_mbps).is_some()) {
        let settings = &mut Arc::make_mut(nic).settings;
        settings.inbound_mbps = settings.inbound_mbps.into_iter().chain(tags.inbound_mbps).min();
        settings.outbound_mbps = settings.outbound_mbps.into_iter().chain(tags.outbound_mbps).min();
    }
}

fn warn_reservers(nics: &mut [&mut LocalNic], why: &str) {
    for nic in nics.iter_mut().filter(|nic| nic.settings.reservation.is_some()) {
        nic.findings
            .push(Finding::warning(StateCode::PolicyConfigurationFailure, format!("its reservation {why}")));
    }
}

/// The uplink's rate, if a reservation makes all ports share it.
fn shared_link(facts: &Facts, settings: Reservations, nics: &mut [&mut LocalNic]) -> Option<u64> {
    nics.iter().find(|nic| nic.settings.reservation.is_some())?;
    let mbps = facts.uplink.as_ref().and_then(|uplink| NonZeroU32::new(uplink.mbps?));
    if settings.are_off {
        warn_reservers(nics, "is not enforced: the virtualSwitchManager has enableSoftwareReservations off");
    } else if mbps.is_none() {
        warn_reservers(nics, "is not enforced: the uplink does not tell its speed; set uplink-mbps");
    }
    mbps.filter(|_| !settings.are_off).map(rate)
}

/// Each NIC's guaranteed rate, and its weight in sharing the rest.
fn share(link: u64, total: u64, settings: Reservations, nics: &mut [&mut LocalNic]) -> Vec<(u64, u32)> {
    let reservable = total.min(link * u64::from(settings.percentage) / 100);
    let values = nics
        .iter()
        .map(|nic| nic.settings.reservation.or(settings.default).map_or(0, |it| u64::from(it.get())));
    let values: Vec<_> = values.collect();
    let (sum, largest) = (values.iter().sum::<u64>(), values.iter().copied().max().unwrap_or(1));
    let part = |value: u64| (u128::from(reservable) * u128::from(value) / u128::from(sum)) as u64;
    let fits = sum.saturating_mul(MBIT) <= reservable;
    if settings.mode == ReservationMode::Absolute && !fits {
        let why =
            format!("is cut: this host's come to {sum} Mbit/s, and {} can be reserved", reservable / MBIT);
        warn_reservers(nics, &why);
    }
    let unit = values.iter().fold(0, |unit, value| gcd(unit, *value)).max(largest.div_ceil(HEAVIEST));
    let share = |value: u64| match settings.mode {
        ReservationMode::Absolute => (if fits { value * MBIT } else { part(value) }, 1),
        ReservationMode::Weight => (part(value), (value / unit).max(1) as u32),
    };
    values.iter().copied().map(share).collect()
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
