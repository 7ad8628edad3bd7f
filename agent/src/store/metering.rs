//! Metering: the billed and unbilled bytes that each subnet has sent from this host.
//!
//! The kernel's meters survive a restart of the agent. They are saved to a file here, so that the totals also survive a
//! reboot.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use southd_protocol::counters::Counts;
use southd_protocol::metering::{Egress, Meter, Meters};
use southd_protocol::{Id, ResourceRef};
use southd_vswitch::Metered;

const FORMAT: u32 = 1;
/// The saved meters, the file that replaces them, and the name that an unreadable file is given.
pub const FILES: [&str; 3] = ["egress.json", "egress.json.new", "egress.json.unreadable"];
/// How long the meters of a subnet that has left this host are kept, for a controller that is away.
const KEPT_SECONDS: i64 = 30 * 24 * 3600;

/// The field that every format of the file has.
#[derive(Deserialize)]
struct Header {
    format: u32,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Saved {
    format: u32,
    meters: Meters,
    /// When each meter was found to have left the kernel, in seconds since 1970.
    ended_at: BTreeMap<String, i64>,
}

/// The current and past meters of this host.
pub struct MeterStore {
    directory: PathBuf,
    saved: Saved,
    is_dirty: bool,
    /// The network and subnet of each of the kernel's meters, by the meter's key.
    subnets: HashMap<u64, (ResourceRef, Id)>,
    /// Whether the kernel's meters have been read since the start. Until then some may be missing.
    is_whole: bool,
    unreadable: Option<String>,
    unsaved: Option<String>,
}

impl MeterStore {
    /// Reads the saved meters. A file that cannot be read is renamed, and reported by `troubles`.
    pub fn load(directory: &Path) -> Self {
        let [path, _, aside] = FILES.map(|name| directory.join(name));
        let read = || -> io::Result<Saved> {
            let bytes = fs::read(&path)?;
            match serde_json::from_slice::<Header>(&bytes)?.format {
                FORMAT => Ok(serde_json::from_slice(&bytes)?),
                other => {
                    Err(io::Error::other(format!("it has format {other}, and this release reads {FORMAT}")))
                }
            }
        };
        let (saved, unreadable) = match read() {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                // If this fails, so will the next save, which says why.
                let _ = fs::rename(&path, &aside);
                (
                    Saved::default(),
                    Some(format!("the saved meters were not used: {error}; they are now {aside:?}")),
                )
            }
            read => (read.unwrap_or_default(), None),
        };
        let (directory, saved) = (directory.to_owned(), Saved { format: FORMAT, ..saved });
        Self {
            directory,
            saved,
            is_dirty: false,
            subnets: HashMap::new(),
            is_whole: false,
            unreadable,
            unsaved: None,
        }
    }

    /// Records which subnet each of the kernel's meters belongs to. Returns whether the meters should be read now.
    pub fn name<'a>(&mut self, meters: impl Iterator<Item = (u64, &'a ResourceRef, &'a Id)>) -> bool {
        let known = self.subnets.len();
        for (key, network, subnet) in meters {
            self.subnets.entry(key).or_insert_with(|| (network.clone(), subnet.clone()));
        }
        self.subnets.len() > known || !self.is_whole
    }

    /// Records a reading of all the kernel's meters, taken at `now`.
    pub fn note(&mut self, readings: &[Metered], now: i64) {
        let Saved { meters, ended_at, .. } = &mut self.saved;
        let mut live = BTreeSet::new();
        for reading in readings {
            let (name, sent) = (
                format!("{:016x}", reading.serial),
                Egress { billed: reading.billed, unbilled: reading.unbilled },
            );
            if let Some(meter) = meters.get_mut(&name) {
                self.is_dirty |= meter.sent.advance(sent) != Egress::default();
            } else if let Some((network, subnet)) = self.subnets.get(&reading.key).cloned() {
                meters.insert(name.clone(), Meter { network, subnet, sent });
                self.is_dirty = true;
            }
            live.insert(name);
        }
        let keys: BTreeSet<_> = readings.iter().map(|reading| reading.key).collect();
        self.subnets.retain(|key, _| keys.contains(key));
        let present: BTreeSet<_> = self.subnets.values().map(|(network, subnet)| (network, subnet)).collect();
        let before = (meters.len(), ended_at.len());
        meters.retain(|name, meter| {
            live.contains(name) || {
                let is_recent = now - *ended_at.entry(name.clone()).or_insert(now) < KEPT_SECONDS;
                meter.sent != Egress::default()
                    && (is_recent || present.contains(&(&meter.network, &meter.subnet)))
            }
        });
        ended_at.retain(|name, _| meters.contains_key(name));
        self.is_dirty |= before != (meters.len(), ended_at.len());
        self.is_whole = true;
    }

    /// Saves the meters if they have changed. Returns whether the file is up to date.
    pub fn save(&mut self) -> bool {
        let [path, next, _] = FILES.map(|name| self.directory.join(name));
        let write = || -> io::Result<()> {
            let mut file = File::create(&next)?;
            file.write_all(&serde_json::to_vec(&self.saved)?)?;
            file.sync_data()?;
            fs::rename(&next, &path)?;
            File::open(&self.directory)?.sync_all()
        };
        if self.is_dirty {
            self.unsaved = write().err().map(|error| {
                format!("cannot save the meters in {path:?}: {error}; a reboot would lose bytes")
            });
            self.is_dirty = self.unsaved.is_some();
        }
        !self.is_dirty
    }

    pub fn troubles(&self) -> impl Iterator<Item = &String> {
        self.unreadable.iter().filter(|_| self.directory.join(FILES[2]).exists()).chain(&self.unsaved)
    }

    pub fn meters(&self) -> Option<&Meters> {
        self.is_whole.then_some(&self.saved.meters)
    }

    /// Each network's counters: all that its subnets have sent from this host.
    pub fn totals(&self) -> BTreeMap<&ResourceRef, Counts> {
        let mut totals = BTreeMap::<_, Egress>::new();
        self.saved
            .meters
            .values()
            .for_each(|meter| totals.entry((&meter.network, &meter.subnet)).or_default().add(meter.sent));
        let mut counts = BTreeMap::<_, Counts>::new();
        totals.into_iter().for_each(|((network, subnet), sent)| {
            counts.entry(network).or_default().extend(sent.counts(subnet))
        });
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_opens_and_a_subnet_that_left_is_forgotten_in_time() {
        let directory = tempfile::tempdir().unwrap();
        let file = r#"{"format":1,"endedAt":{"01":100},
            "meters":{"01":{"network":"/virtualNetworks/red","subnet":"web","billed":5,"unbilled":7}}}"#;
        fs::write(directory.path().join(FILES[0]), file).unwrap();
        let mut meter_store = MeterStore::load(directory.path());
        meter_store.note(&[], 99 + KEPT_SECONDS);
        assert_eq!(
            meter_store.totals().into_values().flat_map(Counts::into_values).collect::<Vec<_>>(),
            [5, 7]
        );
        meter_store.note(&[], 100 + KEPT_SECONDS);
        assert!(meter_store.totals().is_empty());

        fs::write(directory.path().join(FILES[0]), file.replace(":1,", ":2,")).unwrap();
        assert!(MeterStore::load(directory.path()).troubles().any(|trouble| trouble.contains("format 2")));
    }
}
