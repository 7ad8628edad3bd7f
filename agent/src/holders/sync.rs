//! `HolderSync` hears the local guests, keeps the other nodes in step, and saves the holders for a restart.
//!
//! A change is sent at once to every node that has the network. Each node also compares digests with a few of the
//! candidates' hosts now and then, which is how it learns what it has missed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use southd_protocol::goal::{Changed, Goal};
use southd_protocol::holders::Holder;
use southd_protocol::resources::Nic;
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Kind, ResourceRef};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::peers::{Message, Peers, encode};
use super::table::{Announcement, Heard, HolderTable, Key};

/// The file in the state directory.
pub const FILE: &str = "holders.json";
const FORMAT: u32 = 1;
/// A datagram may be lost, so a change is sent after each of these delays.
const REPEATS: [Duration; 3] = [Duration::ZERO, Duration::from_millis(100), Duration::from_millis(400)];
/// The time between two comparisons of digests. After a change that may concern them, the next comes sooner.
const COMPARISON: Duration = Duration::from_secs(5);
const EARLY_COMPARISON: Duration = Duration::from_millis(500);
/// How many hosts of each network are asked in one comparison.
const HOSTS_ASKED: usize = 3;
const TICK: Duration = Duration::from_millis(250);
/// The most of the guests' announcements that wait to be read.
const QUEUE: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    announcements: Vec<Announcement>,
}

pub struct HolderSync {
    node: ResourceRef,
    path: PathBuf,
    /// What was saved before the restart. It waits for the goal.
    saved: Option<Vec<Announcement>>,
    table: HolderTable,
    peers: Peers,
    heard: mpsc::Receiver<Heard>,
    /// For some networks, the nodes that need their changes.
    audiences: HashMap<ResourceRef, Vec<SocketAddr>>,
    repeats: BTreeSet<(Instant, Key)>,
    /// When digests are next compared, and the time from then to the comparison after.
    comparison: (Instant, Duration),
    tick_at: Instant,
    fights: BTreeMap<Key, BTreeSet<ResourceRef>>,
    /// Why it cannot listen, and why it could not save.
    failures: [Option<String>; 2],
    has_new_findings: bool,
}

fn load(path: &Path) -> io::Result<Vec<Announcement>> {
    match serde_json::from_slice(&fs::read(path)?)? {
        Saved { format: FORMAT, announcements } => Ok(announcements),
        Saved { format, .. } => {
            Err(io::Error::other(format!("it has format {format}, and this release reads {FORMAT}")))
        }
    }
}

fn virtual_networks(goal: &Goal) -> impl Iterator<Item = &ResourceRef> {
    goal.sharing_networks().filter(|network| network.kind == Kind::VirtualNetworks)
}

impl HolderSync {
    /// Also returns the queue for what the local guests say.
    pub fn new(node: &ResourceRef, state_dir: &Path) -> (Self, mpsc::Sender<Heard>) {
        let (path, (sender, heard)) = (state_dir.join(FILE), mpsc::channel(QUEUE));
        let saved = load(&path).inspect_err(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!("cannot read {}: {error}; the other nodes will be asked", path.display());
            }
        });
        let sync = Self {
            node: node.clone(),
            saved: Some(saved.unwrap_or_default()),
            path,
            table: HolderTable::default(),
            peers: Peers::default(),
            heard,
            audiences: HashMap::new(),
            repeats: BTreeSet::new(),
            comparison: (Instant::now(), COMPARISON),
            tick_at: Instant::now(),
            fights: BTreeMap::new(),
            failures: [None, None],
            has_new_findings: false,
        };
        (sync, sender)
    }

    /// Follows changes of the goal. The first call must have a whole one.
    pub fn follow_goal(&mut self, goal: &Goal, changed: &[Changed]) {
        self.saved.take().into_iter().flatten().for_each(|it| self.table.merge(goal, &self.node, it));
        if changed.is_empty() {
            return;
        }
        self.audiences.clear();
        self.table.follow_goal(goal);
        if self.peers.is_listening() {
            let is_node = |change: &Changed| change.reference.kind.is_node();
            if changed.iter().any(is_node) {
                self.peers.follow_goal(goal);
            }
            let mut nics = changed.iter().filter_map(|change| goal.get::<Nic>(&change.reference));
            if changed.iter().any(is_node) || nics.any(Nic::has_address_pairs) {
                self.comparison = (Instant::now(), EARLY_COMPARISON);
            }
        }
    }

    /// Listens on the node's provider addresses, but only while the goal has shared addresses.
    pub fn listen(&mut self, goal: &Goal, addresses: impl FnOnce() -> Vec<IpAddr>) {
        let addresses = virtual_networks(goal).next().map(|_| addresses()).unwrap_or_default();
        let opened = self.peers.listen(&self.node, &addresses);
        if !matches!(opened, Ok(false)) {
            self.peers.follow_goal(goal);
            self.audiences.clear();
            self.comparison = (Instant::now(), EARLY_COMPARISON);
        }
        self.failures[0] =
            opened.err().map(|error| format!("it cannot learn who holds shared addresses: {error}"));
    }

    /// The addresses whose holder has changed since the last call. It saves the holders if there are any.
    pub fn take_changes(&mut self) -> Vec<(Key, Option<Holder>)> {
        let changed = std::mem::take(&mut self.table.changed);
        if !changed.is_empty() {
            let cannot = |error| format!("cannot write {}: {error}", self.path.display());
            self.failures[1] = self.save().err().map(cannot);
        }
        changed.into_iter().map(|key| (key.clone(), self.table.holder(&key))).collect()
    }

    /// The file is not synced to disk: if the machine stops, so do its guests.
    fn save(&self) -> io::Result<()> {
        let (saved, next) = (
            Saved { format: FORMAT, announcements: self.table.all().cloned().collect() },
            self.path.with_extension("json.new"),
        );
        fs::write(&next, serde_json::to_vec(&saved)?)?;
        fs::rename(next, &self.path)
    }

    /// Whether a fight has begun or ended since the last call.
    pub fn take_has_new_findings(&mut self) -> bool {
        std::mem::take(&mut self.has_new_findings)
    }

    /// Warnings for the node, and for its NICs that fight over an address.
    pub fn findings<'a>(&'a self, goal: &'a Goal) -> impl Iterator<Item = (&'a ResourceRef, Finding)> {
        let warning = |message| Finding::warning(StateCode::PolicyConfigurationFailure, message);
        let fights = self.fights.iter().flat_map(move |((_, address), nics)| {
            let message = format!(
                "{} keep taking {address} from each other, so it moves at most once a second; let their guests hear each other, as by allowing VRRP in their ACLs",
                nics.iter().join(" and ")
            );
            let is_local = |nic: &&ResourceRef| goal.get::<Nic>(nic).is_some_and(|it| it.server.as_ref() == Some(&self.node));
            nics.iter().filter(is_local).map(move |nic| (nic, warning(message.clone())))
        });
        self.failures
            .iter()
            .flatten()
            .map(move |failure| (&self.node, warning(failure.clone())))
            .chain(fights)
    }

    /// Does its work until a holder changes, or a fight begins or ends. It is cancel safe.
    pub async fn changed(&mut self, goal: &Goal) {
        if self.saved.is_some() {
            return std::future::pending().await;
        }
        while self.table.changed.is_empty() && !self.has_new_findings {
            let times = [
                self.repeats.first().map(|(time, _)| *time),
                self.table.is_busy().then_some(self.tick_at),
                self.peers.is_listening().then_some(self.comparison.0),
            ];
            let due = times.into_iter().flatten().min();
            tokio::select! {
                Some(heard) = self.heard.recv() => {
                    let (clock, more) = (jiff::Timestamp::now().as_millisecond() as u64, std::iter::from_fn(|| self.heard.try_recv().ok()));
                    [heard].into_iter().chain(more).for_each(|heard| self.table.hear(goal, heard, clock));
                }
                received = self.peers.receive() => received.into_iter().for_each(|(message, from)| self.take(goal, message, from)),
                () = sleep_until(due.unwrap_or(self.tick_at)), if due.is_some() => {}
            }
            self.do_due(goal);
        }
    }

    fn take(&mut self, goal: &Goal, message: Message, from: SocketAddr) {
        message.announcements.into_iter().for_each(|it| self.table.merge(goal, &self.node, it));
        let differing =
            message.digests.iter().filter(|(network, digest)| self.table.digest(network) != *digest);
        let mut answer = announcing(differing.flat_map(|(network, _)| self.table.of(network)));
        // If the asker's queue overflows, it gets other datagrams the next time.
        fastrand::shuffle(&mut answer);
        self.peers.send(&answer, from);
    }

    fn do_due(&mut self, goal: &Goal) {
        let now = Instant::now();
        if now >= self.tick_at {
            self.table.tick(goal);
            self.tick_at = now + TICK;
            let fights = self.table.fights();
            self.has_new_findings |= std::mem::replace(&mut self.fights, fights.clone()) != fights;
        }
        for key in std::mem::take(&mut self.table.untold) {
            self.repeats.extend(REPEATS.map(|delay| (now + delay, key.clone())));
        }
        let due = std::iter::from_fn(|| {
            self.repeats.first().is_some_and(|it| it.0 <= now).then(|| self.repeats.pop_first())?
        });
        for (network, keys) in due.map(|(_, key)| (key.0.clone(), key)).into_group_map() {
            let datagrams = announcing(keys.iter().unique().filter_map(|key| self.table.get(key)));
            let audience = self
                .audiences
                .entry(network)
                .or_insert_with_key(|it| audience(goal, it, &self.node, &self.peers));
            audience.iter().for_each(|to| self.peers.send(&datagrams, *to));
        }
        if now >= self.comparison.0 {
            self.compare(goal);
            self.comparison = (now + self.comparison.1, COMPARISON.min(self.comparison.1 * 2));
        }
    }

    fn compare(&self, goal: &Goal) {
        let mut questions = BTreeMap::<_, Vec<_>>::new();
        for network in virtual_networks(goal) {
            let hosts = goal.sharing_nics(network).filter_map(|(_, nic)| nic.server.as_ref());
            let hosts: BTreeSet<_> = hosts.filter(|host| **host != self.node).collect();
            for host in fastrand::choose_multiple(hosts, HOSTS_ASKED) {
                questions.entry(host).or_default().push((network.clone(), self.table.digest(network)));
            }
        }
        for (host, digests) in questions {
            let datagrams = encode(digests, |digests| Message { digests, ..Message::default() });
            self.peers.address_of(goal, host).into_iter().for_each(|to| self.peers.send(&datagrams, to));
        }
    }
}

fn announcing<'a>(announcements: impl Iterator<Item = &'a Announcement>) -> Vec<Vec<u8>> {
    encode(announcements.cloned(), |announcements| Message { announcements, ..Message::default() })
}

/// The other nodes that may send packets into a network: its hosts and its peers', the gateways and the MUXes.
fn audience(goal: &Goal, network: &ResourceRef, node: &ResourceRef, peers: &Peers) -> Vec<SocketAddr> {
    let networks = goal.peers(network).into_iter().map(|peer| peer.reference).chain([network]);
    let hosts = networks.flat_map(|network| goal.nics_of(network)).filter_map(|(_, nic)| nic.server.as_ref());
    let gateways = goal.of_kind(Kind::Gateways).map(|it| goal.agent_of(&it.reference));
    let muxes = goal.of_kind(Kind::LoadBalancerMuxes).map(|it| &it.reference);
    let others: BTreeSet<_> = hosts.chain(gateways).chain(muxes).filter(|other| *other != node).collect();
    others.into_iter().filter_map(|other| peers.address_of(goal, other)).collect()
}
