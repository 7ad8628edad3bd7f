//! The last announcement of each shared address, and the rules by which a new one replaces it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use southd_protocol::goal::Goal;
use southd_protocol::holders::Holder;
use southd_protocol::resources::Nic;
use southd_protocol::{Mac, ResourceRef, limits};
use tokio::time::Instant;

/// An address is fought over once it has moved this often within `FIGHT_WINDOW`.
const FIGHT_MOVES: usize = 6;
const FIGHT_WINDOW: Duration = Duration::from_secs(10);
/// The least time between two moves of such an address.
const FIGHT_PAUSE: Duration = Duration::from_secs(1);
/// The most addresses of one network that this host's guests may take in a second.
const MOVES_PER_SECOND: u32 = 256;
/// The most of those that may push another address out, once the network has as many as it may.
const EVICTIONS_PER_SECOND: u32 = 2;
/// A holder's repeated announcement counts after this long, in milliseconds. Other nodes are told of it, since they must
/// know its time to supersede it.
const REPEAT: u64 = 1000;
/// For this long after an announcement, in milliseconds, another guest takes the address only by announcing it too.
const GRACE: u64 = 5000;
/// What has waited longer than this for the agent may be older than what other hosts have said.
const FRESH: Duration = Duration::from_secs(1);

/// A network and one of its addresses.
pub(super) type Key = (ResourceRef, IpAddr);

/// That a NIC has taken an address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Announcement {
    pub nic: ResourceRef,
    pub address: IpAddr,
    pub mac: [u8; 6],
    /// Milliseconds since 1970. It is raised above that of the announcement which it replaces, so clocks need not agree.
    pub time: u64,
}

/// What a local guest has said of a shared address.
pub struct Heard {
    pub nic: ResourceRef,
    pub address: IpAddr,
    pub mac: [u8; 6],
    /// Whether it has announced the address. Otherwise it has only asked from it, or probed it.
    pub is_announced: bool,
    pub age: Duration,
}

impl Announcement {
    fn holder(&self) -> Holder {
        Holder { nic: self.nic.clone(), mac: Mac(self.mac) }
    }

    /// Its key, if the goal lets its NIC hold the address.
    fn key(&self, goal: &Goal) -> Option<Key> {
        let network = goal.get::<Nic>(&self.nic)?.network()?;
        goal.may_hold(network, self.address, &self.holder()).then(|| (network.clone(), self.address))
    }

    fn supersedes(&self, other: &Self) -> bool {
        (self.time, &self.nic, self.mac) > (other.time, &other.nic, other.mac)
    }

    /// Its part of a network's digest. The time is left out, as it rises while the holder stays.
    fn digest(&self) -> u64 {
        self.nic.fingerprint(&[&self.address.to_string(), &Mac(self.mac).to_string()])
    }
}

#[derive(Default)]
struct NetworkHolders {
    announcements: BTreeMap<IpAddr, Announcement>,
    digest: u64,
    /// When the current second began, and how many addresses local guests have taken in it.
    taken: Option<(Instant, u32)>,
}

#[derive(Default)]
pub(super) struct HolderTable {
    networks: BTreeMap<ResourceRef, NetworkHolders>,
    /// The latest moves of the addresses that have moved lately, each with the NIC that lost the address.
    moves: BTreeMap<Key, VecDeque<(Instant, ResourceRef)>>,
    /// Local announcements that wait because of a rate limit.
    deferred: BTreeMap<Key, Announcement>,
    /// The addresses whose holder has changed, and those that other nodes must be told of. The caller empties both.
    pub changed: BTreeSet<Key>,
    pub untold: BTreeSet<Key>,
}

impl HolderTable {
    pub fn get(&self, (network, address): &Key) -> Option<&Announcement> {
        self.networks.get(network)?.announcements.get(address)
    }

    pub fn holder(&self, key: &Key) -> Option<Holder> {
        self.get(key).map(Announcement::holder)
    }

    pub fn of(&self, network: &ResourceRef) -> impl Iterator<Item = &Announcement> + use<'_> {
        self.networks.get(network).into_iter().flat_map(|it| it.announcements.values())
    }

    pub fn all(&self) -> impl Iterator<Item = &Announcement> {
        self.networks.values().flat_map(|it| it.announcements.values())
    }

    /// A hash of a network's holders. Two nodes that agree on them have the same.
    pub fn digest(&self, network: &ResourceRef) -> u64 {
        self.networks.get(network).map_or(0, |it| it.digest)
    }

    /// Takes what a local guest has said. `clock` is the time of day, as in an `Announcement`.
    pub fn hear(&mut self, goal: &Goal, heard: Heard, clock: u64) {
        let time = clock.saturating_sub(heard.age.as_millis() as u64);
        let mut new = Announcement { nic: heard.nic, address: heard.address, mac: heard.mac, time };
        let Some(key) = new.key(goal) else { return };
        if let Some(old) = self.get(&key) {
            if !heard.is_announced && (old.nic == new.nic || time < old.time.saturating_add(GRACE)) {
                return;
            }
            if old.holder() == new.holder() && time < old.time.saturating_add(REPEAT) {
                self.deferred.remove(&key);
                return;
            }
            new.time = if heard.age < FRESH { time.max(old.time.saturating_add(1)) } else { time };
        }
        self.deferred.remove(&key);
        self.take_local(goal, key, new);
    }

    fn take_local(&mut self, goal: &Goal, key: Key, new: Announcement) {
        let (now, old) = (Instant::now(), self.get(&key));
        if old.is_some_and(|old| !new.supersedes(old)) {
            return;
        }
        if old.is_none_or(|old| old.holder() != new.holder()) {
            let evicts = old.is_none()
                && self
                    .networks
                    .get(&key.0)
                    .is_some_and(|it| it.announcements.len() >= limits::LEARNED_ADDRESSES);
            let last =
                self.moves.get(&key).filter(|moves| moves.len() >= FIGHT_MOVES).and_then(VecDeque::back);
            let taken = &mut self.networks.entry(key.0.clone()).or_default().taken;
            taken.take_if(|(start, _)| now - *start >= Duration::from_secs(1));
            let (_, count) = taken.get_or_insert((now, 0));
            if *count >= MOVES_PER_SECOND || last.is_some_and(|(time, _)| now - *time < FIGHT_PAUSE) {
                if self.deferred.keys().filter(|other| other.0 == key.0).count() < limits::LEARNED_ADDRESSES {
                    self.deferred.insert(key, new);
                }
                return;
            }
            *count += if evicts { MOVES_PER_SECOND / EVICTIONS_PER_SECOND } else { 1 };
        }
        self.untold.insert(key.clone());
        self.insert(goal, key, new);
    }

    /// Takes an announcement that another node knows, or that was saved.
    pub fn merge(&mut self, goal: &Goal, node: &ResourceRef, new: Announcement) {
        let Some(key) = new.key(goal) else { return };
        match self.get(&key) {
            Some(own) if !new.supersedes(own) => {
                // The other node has missed what a guest here said later.
                let is_local = goal.get::<Nic>(&own.nic).is_some_and(|nic| nic.server.as_ref() == Some(node));
                self.untold.extend((is_local && own.holder() != new.holder()).then_some(key));
            }
            _ => self.insert(goal, key, new),
        }
    }

    fn insert(&mut self, goal: &Goal, key: Key, new: Announcement) {
        let network = self.networks.entry(key.0.clone()).or_default();
        let is_by_prefix =
            || goal.get(&new.nic).and_then(|nic| goal.pair_for(nic, key.1)).is_some_and(|it| !it.is_single());
        if network.announcements.len() >= limits::LEARNED_ADDRESSES
            && !network.announcements.contains_key(&key.1)
            && is_by_prefix()
        {
            // The oldest such address makes room. Its guest takes it again with its next ARP or neighbour discovery.
            let learned = network.announcements.values().filter(|it| {
                goal.get(&it.nic)
                    .and_then(|nic| goal.pair_for(nic, it.address))
                    .is_some_and(|pair| !pair.is_single())
            });
            let oldest = learned.min_by_key(|it| it.time).map(|it| (it.address, it.time));
            if oldest.is_some_and(|(_, time)| time >= new.time) {
                return;
            }
            if let Some(old) = oldest.and_then(|(address, _)| network.announcements.remove(&address)) {
                network.digest ^= old.digest();
                self.changed.insert((key.0.clone(), old.address));
            }
        }
        let (holder, digest) = (new.holder(), new.digest());
        let old = network.announcements.insert(key.1, new);
        network.digest ^= digest ^ old.as_ref().map_or(0, Announcement::digest);
        match old {
            Some(old) if old.holder() == holder => return,
            Some(old) => {
                let moves = self.moves.entry(key.clone()).or_default();
                moves.push_back((Instant::now(), old.nic));
                moves.drain(..moves.len().saturating_sub(FIGHT_MOVES));
            }
            None => {}
        }
        self.changed.insert(key);
    }

    /// Forgets the announcements that the goal no longer allows.
    pub fn follow_goal(&mut self, goal: &Goal) {
        for (name, network) in &mut self.networks {
            let is_void =
                |address: &IpAddr, it: &mut Announcement| !goal.may_hold(name, *address, &it.holder());
            for (address, old) in network.announcements.extract_if(.., is_void) {
                network.digest ^= old.digest();
                self.changed.insert((name.clone(), address));
            }
        }
        self.networks.retain(|_, network| !network.announcements.is_empty());
    }

    /// Whether `tick` has work to do.
    pub fn is_busy(&self) -> bool {
        !self.moves.is_empty() || !self.deferred.is_empty()
    }

    /// Forgets old moves, and takes the deferred announcements that may go now.
    pub fn tick(&mut self, goal: &Goal) {
        self.moves.values_mut().for_each(|moves| moves.retain(|(time, _)| time.elapsed() < FIGHT_WINDOW));
        self.moves.retain(|_, moves| !moves.is_empty());
        for (key, announcement) in std::mem::take(&mut self.deferred) {
            if announcement.key(goal).is_some() {
                self.take_local(goal, key, announcement);
            }
        }
    }

    /// The addresses that are fought over, each with the NICs that fight.
    pub fn fights(&self) -> BTreeMap<Key, BTreeSet<ResourceRef>> {
        let fought = self.moves.iter().filter(|(_, moves)| moves.len() >= FIGHT_MOVES);
        fought.map(|(key, moves)| (key.clone(), moves.iter().map(|(_, nic)| nic.clone()).collect())).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use southd_protocol::goal::ValidatedGoal;
    use southd_protocol::read;

    use super::*;

    /// `a` and `b` list 10.1.0.100, and `b` also lists the whole subnet.
    fn goal() -> ValidatedGoal {
        let mut goal = southd_lab::Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]);
        goal.network("red", 5000, &["10.1.0.0/16"]);
        for (nic, host, address) in
            [("a", "h1", "10.1.0.4"), ("b", "h2", "10.1.0.5"), ("c", "h1", "10.1.0.6")]
        {
            goal.nic(nic, host, "red", &[address]);
        }
        goal.set_nic("a", "allowedAddressPairs", json!([{"ipAddress": "10.1.0.100"}]));
        goal.set_nic(
            "b",
            "allowedAddressPairs",
            json!([{"ipAddress": "10.1.0.100"}, {"ipAddress": "10.1.0.0/16"}]),
        );
        let mut validated = ValidatedGoal::default();
        validated.replace(read::bytes(goal.to_json().as_bytes(), None).entries);
        validated
    }

    fn heard(goal: &Goal, nic: &str, address: &str) -> Heard {
        let nic = format!("/networkInterfaces/{nic}").parse().unwrap();
        let mac = goal.get::<Nic>(&nic).unwrap().mac.unwrap().0;
        Heard { nic, address: address.parse().unwrap(), mac, is_announced: true, age: Duration::ZERO }
    }

    fn key(address: &str) -> Key {
        ("/virtualNetworks/red".parse().unwrap(), address.parse().unwrap())
    }

    fn holder(table: &HolderTable, address: &str) -> String {
        table.holder(&key(address)).map(|it| it.nic.id.as_str().to_owned()).unwrap_or_default()
    }

    #[test]
    fn only_a_nic_that_lists_an_address_takes_it() {
        let (validated, mut table) = (goal(), HolderTable::default());
        let goal = validated.goal();
        // A prefix gives neither another NIC's address nor the router's.
        for (nic, address) in [("c", "10.1.0.100"), ("a", "10.1.0.101"), ("b", "10.1.0.6"), ("b", "10.1.0.1")]
        {
            table.hear(goal, heard(goal, nic, address), 1);
        }
        table.hear(goal, Heard { mac: [2; 6], ..heard(goal, "a", "10.1.0.100") }, 1);
        assert_eq!(table.all().count(), 0);
        table.hear(goal, heard(goal, "b", "10.1.0.101"), 1);
        assert_eq!(holder(&table, "10.1.0.101"), "b");
        table.follow_goal(&Goal::default());
        assert_eq!((table.all().count(), table.digest(&key("::").0)), (0, 0));
    }

    #[test]
    fn the_later_announcement_wins_although_clocks_differ() {
        let (validated, [mut one, mut other]) = (goal(), <[HolderTable; 2]>::default());
        let (goal, key, h1) = (validated.goal(), key("10.1.0.100"), "/servers/h1".parse().unwrap());
        other.hear(goal, heard(goal, "b", "10.1.0.100"), 3_600_000);
        let of_other = other.get(&key).unwrap().clone();
        one.merge(goal, &h1, of_other.clone());
        // A mere request does not take a fresh address, and neither does an announcement that has long waited.
        one.hear(goal, Heard { is_announced: false, ..heard(goal, "a", "10.1.0.100") }, 3_600_001);
        one.hear(goal, Heard { age: FRESH * 9, ..heard(goal, "a", "10.1.0.100") }, 3_600_001);
        assert_eq!(holder(&one, "10.1.0.100"), "b");
        one.hear(goal, heard(goal, "a", "10.1.0.100"), 1);
        one.untold.clear();
        one.merge(goal, &h1, of_other);
        assert!(one.untold.contains(&key) && one.digest(&key.0) != other.digest(&key.0));
        other.merge(goal, &h1, one.get(&key).unwrap().clone());
        assert_eq!((holder(&other, "10.1.0.100"), other.digest(&key.0)), ("a".into(), one.digest(&key.0)));
    }

    #[test]
    fn other_nodes_are_told_of_a_repeated_announcement_once_a_second() {
        let (validated, mut table) = (goal(), HolderTable::default());
        let told = [0, 10, 5000].map(|clock| {
            table.hear(validated.goal(), heard(validated.goal(), "a", "10.1.0.100"), clock);
            std::mem::take(&mut table.untold).len()
        });
        assert_eq!(told, [1, 0, 1]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_fight_moves_an_address_once_a_second_and_its_last_announcement_counts() {
        let (validated, mut table, mut moves) = (goal(), HolderTable::default(), 0);
        let goal = validated.goal();
        for round in 0..1000 {
            table.hear(goal, heard(goal, ["a", "b"][round % 2], "10.1.0.100"), round as u64 * 10);
            moves += std::mem::take(&mut table.changed).len();
            tokio::time::advance(Duration::from_millis(10)).await;
        }
        assert!((10..=17).contains(&moves), "{moves}");
        assert_eq!(table.fights()[&key("10.1.0.100")].len(), 2);
        tokio::time::advance(FIGHT_WINDOW).await;
        table.tick(goal);
        assert_eq!((holder(&table, "10.1.0.100"), table.fights().len()), ("b".into(), 0));
    }

    #[tokio::test(start_paused = true)]
    async fn past_the_limit_the_oldest_address_of_a_prefix_makes_room() {
        let (validated, mut table) = (goal(), HolderTable::default());
        let goal = validated.goal();
        table.hear(goal, heard(goal, "a", "10.1.0.100"), 1);
        for number in 0..limits::LEARNED_ADDRESSES {
            table.hear(
                goal,
                heard(goal, "b", &format!("10.1.{}.{}", 1 + number / 256, number % 256)),
                2 + number as u64,
            );
            tokio::time::advance(Duration::from_millis(5)).await;
        }
        assert_eq!(table.all().count(), limits::LEARNED_ADDRESSES);
        assert_eq!(["10.1.0.100", "10.1.1.0", "10.1.1.1"].map(|it| holder(&table, it)), ["a", "", "b"]);
    }
}
