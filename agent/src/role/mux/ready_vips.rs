//! The VIPs that a MUX is ready to forward, and so may announce.
//!
//! They are kept on disk too. After a restart the health of back ends is unknown for a moment, and that must not
//! withdraw a VIP that was announced.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use southd_plan::CountedSet;
use southd_protocol::ResourceRef;
use southd_tables::ShardedMap;

use crate::Error;

/// The file in the state directory that lists the ready VIPs, one on each line. A line that is not an address is
/// skipped.
pub const READY: &str = "ready-vips";
/// The file in the state directory that marks the MUX as drained. While it exists, nothing is announced.
pub const DRAINED: &str = "drained";

pub struct Ready {
    /// The ready VIPs of each load balancer or public address.
    by_owner: BTreeMap<ResourceRef, Vec<IpAddr>>,
    vips: CountedSet<IpAddr>,
    /// The ready VIPs as host routes, for the BGP speaker.
    prefixes: ShardedMap<IpNet, ()>,
    /// The VIPs that were ready before the restart. They count until the first `update`.
    inherited: BTreeSet<IpAddr>,
    path: PathBuf,
    /// The open file. It is `None` while the file's content is not known to be right.
    saved: Option<SavedVips>,
}

/// The open file. A VIP that comes is appended, and one that goes is struck out where it stands.
struct SavedVips {
    file: File,
    offsets: BTreeMap<IpAddr, u64>,
    length: u64,
    struck_out: usize,
}

impl SavedVips {
    fn create(path: &Path) -> io::Result<Self> {
        Ok(Self { file: File::create(path)?, offsets: BTreeMap::new(), length: 0, struck_out: 0 })
    }

    fn amend(&mut self, came: impl Iterator<Item = IpAddr>, went: &[IpAddr]) -> io::Result<()> {
        for offset in went.iter().filter_map(|vip| self.offsets.remove(vip)) {
            self.file.write_all_at(b"#", offset)?;
            self.struck_out += 1;
        }
        let mut text = String::new();
        for vip in came {
            self.offsets.insert(vip, self.length + text.len() as u64);
            text += &format!("{vip}\n");
        }
        self.file.write_all_at(text.as_bytes(), self.length)?;
        self.length += text.len() as u64;
        Ok(())
    }
}

impl Ready {
    /// Reads the saved VIPs. They describe the previous agent's data path, so they count only if that `was_forwarding`
    /// at this agent's start.
    pub fn load(state_dir: &Path, was_forwarding: bool) -> Self {
        let path = state_dir.join(READY);
        let text = fs::read_to_string(&path).ok().filter(|_| was_forwarding).unwrap_or_default();
        // A line with no end was cut short, and may read as another address.
        let lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let (by_owner, vips, prefixes) = Default::default();
        let inherited = lines.filter_map(|line| line.parse().ok()).collect();
        Self { by_owner, vips, prefixes, inherited, path, saved: None }
    }

    pub fn contains(&self, vip: IpAddr) -> bool {
        self.vips.contains(&vip) || self.inherited.contains(&vip)
    }

    pub fn vips(&self) -> impl Iterator<Item = IpAddr> {
        self.vips.iter().chain(&self.inherited).copied()
    }

    pub fn owners(&self) -> impl Iterator<Item = &ResourceRef> {
        self.by_owner.keys()
    }

    pub fn prefixes(&self) -> &ShardedMap<IpNet, ()> {
        &self.prefixes
    }

    /// Replaces the ready VIPs of some owners. The first call must name every owner.
    pub fn update(&mut self, lists: Vec<(ResourceRef, Vec<IpAddr>)>) {
        self.inherited.clear();
        // VIPs are added before any is removed, because one may have passed from one owner to another.
        let new = lists.iter().flat_map(|(_, vips)| vips).copied();
        let came: Vec<_> = new.filter(|vip| self.vips.add(*vip)).collect();
        let replace = |(owner, vips): (_, Vec<_>)| match vips.is_empty() {
            true => self.by_owner.remove(&owner),
            false => self.by_owner.insert(owner, vips),
        };
        let old = lists.into_iter().filter_map(replace).flatten();
        let went: Vec<_> = old.filter(|vip| self.vips.remove(vip)).collect();
        came.iter().for_each(|vip| _ = self.prefixes.insert((*vip).into(), ()));
        went.iter().for_each(|vip| _ = self.prefixes.remove(&IpNet::from(*vip)));
        // A VIP that is missing from the file only waits for its back ends again, so a failure stops nothing.
        if let (Err(error), false) = (self.save(&came, &went), came.is_empty() && went.is_empty()) {
            tracing::warn!("{}", Error::file("write", &self.path)(error));
        }
    }

    fn save(&mut self, came: &[IpAddr], went: &[IpAddr]) -> io::Result<()> {
        let saved = match self.saved.take().filter(|saved| saved.struck_out <= saved.offsets.len()) {
            Some(mut saved) => saved.amend(came.iter().copied(), went).map(|()| saved),
            None => {
                SavedVips::create(&self.path).and_then(|mut new| new.amend(self.vips(), &[]).map(|()| new))
            }
        };
        self.saved = Some(saved?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_finds_exactly_the_vips_that_were_ready() {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let (mut ready, mut expected) = (Ready::load(directory.path(), false), BTreeMap::new());
        for _ in 0..300 {
            let owner: ResourceRef = format!("/loadBalancers/{}", random.u8(..8)).parse().unwrap();
            let vips: Vec<_> =
                (0..random.u8(..3)).map(|_| IpAddr::from([203, 0, 113, random.u8(5..20)])).collect();
            expected.insert(owner.clone(), vips.clone());
            ready.update(vec![(owner, vips)]);
            let expected = BTreeSet::from_iter(expected.values().flatten().copied());
            assert_eq!(BTreeSet::from_iter(Ready::load(directory.path(), true).vips()), expected);
            assert_eq!(BTreeSet::from_iter(ready.prefixes().keys().map(IpNet::addr)), expected);
            assert!(fs::read_to_string(&ready.path).unwrap().lines().count() < 40);
        }
        assert_eq!(Ready::load(directory.path(), false).vips().count(), 0);
    }
}
