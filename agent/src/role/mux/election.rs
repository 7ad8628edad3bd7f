//! Decides which VIPs a MUX with no BGP peer holds. It needs no controller: each MUX hears the others' heartbeats, and
//! all come to the same result.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use southd_plan::{Layer2Group, holder_of};
use southd_protocol::ResourceRef;
use southd_protocol::status::{Finding, StateCode};
use tokio::time::{Instant, sleep_until};

use super::heartbeat::{DEAD_INTERVAL, Heard, Heartbeats, PORT};

/// How long a MUX listens, after its start or after its link has come back, before it takes VIPs. So it never contests
/// them with a MUX that it has not heard yet, and a link that flaps draws no traffic.
const HOLD_DOWN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Election {
    group: Layer2Group,
    heartbeats: Option<Heartbeats>,
    /// Why the heartbeats do not run.
    failure: Option<String>,
    /// Since when it has been able to forward.
    able_since: Option<Instant>,
    /// Whether it has taken over a running data path, and so stays a candidate without a hold-down.
    resumes: bool,
    is_candidate: bool,
    /// Whether it has listened for long enough to know who else is there.
    is_decided: bool,
    /// When the wait that is under way ends.
    wakes_at: Option<Instant>,
    heard: Heard,
    /// Counts the changes of who is heard. After one, neighbours may have another MUX's MAC for a VIP.
    pub round: u64,
}

impl Election {
    pub fn new(was_forwarding: bool) -> Self {
        Self { resumes: was_forwarding, ..Self::default() }
    }

    /// Takes in the group, and whether this MUX can forward and is drained.
    pub fn update(&mut self, group: Layer2Group, forwards: bool, is_drained: bool) {
        let address = group.own.filter(|_| !group.siblings.is_empty());
        self.heartbeats.take_if(|running| Some(running.address) != address);
        self.failure = None;
        if let (None, Some(address)) = (&self.heartbeats, address) {
            let started = Heartbeats::start(address);
            self.heartbeats = started.map_err(|error| self.failure = Some(error.to_string())).ok();
        }
        let is_able = forwards && self.failure.is_none();
        self.able_since = is_able.then(|| self.able_since.unwrap_or_else(Instant::now));
        self.resumes &= is_able;
        let heard = self.heartbeats.as_ref().map(Heartbeats::heard).unwrap_or_default();
        self.round += u64::from(heard != self.heard);
        let waited = self.able_since.map(|since| since.elapsed());
        let has_waited = |time| waited >= Some(time);
        // A MUX that was alone has nobody's VIPs to contest when it gets a sibling.
        self.resumes |= is_able && group.siblings.is_empty();
        self.is_candidate = !is_drained && (self.resumes || has_waited(HOLD_DOWN));
        self.is_decided = is_able && (heard.len() == group.siblings.len() || has_waited(DEAD_INTERVAL));
        let waits = [(!self.is_decided, DEAD_INTERVAL), (!self.resumes && !has_waited(HOLD_DOWN), HOLD_DOWN)];
        let wait = waits.into_iter().find(|(is_under_way, _)| *is_under_way);
        self.wakes_at = self.able_since.zip(wait).map(|(since, (_, time))| since + time);
        if let Some(heartbeats) = &self.heartbeats {
            heartbeats.configure(group.siblings.values().flatten().copied().collect(), self.is_candidate);
        }
        (self.group, self.heard) = (group, heard);
    }

    /// Those of `vips` that `node` holds. It is `None` while it has yet to hear the other MUXes after a restart.
    pub fn held(&self, node: &ResourceRef, vips: impl Iterator<Item = IpAddr>) -> Option<BTreeSet<IpAddr>> {
        let is_candidate =
            |address: &Option<IpAddr>| address.is_some_and(|it| self.heard.get(&it) == Some(&true));
        let siblings = self.group.siblings.iter().filter(|(_, address)| is_candidate(address));
        let candidates: Vec<_> = siblings.map(|(mux, _)| mux).chain([node]).collect();
        let is_own =
            |vip: &IpAddr| self.is_candidate && holder_of(*vip, candidates.iter().copied()) == Some(node);
        (self.is_decided || !self.is_candidate).then(|| vips.filter(is_own).collect())
    }

    /// The MUXes that are taken for dead.
    pub fn silent(&self) -> impl Iterator<Item = &ResourceRef> {
        let is_silent = |address: &Option<IpAddr>| address.is_none_or(|it| !self.heard.contains_key(&it));
        self.group
            .siblings
            .iter()
            .filter(move |(_, address)| self.is_decided && is_silent(address))
            .map(|(mux, _)| mux)
    }

    /// What keeps it from holding VIPs for now. Each of its VIPs reports this too.
    pub fn obstacle(&self) -> Option<Finding> {
        match &self.failure {
            Some(cause) => Some(Finding::failure(
                StateCode::RoutePublicationFailure,
                format!("it cannot listen for the other MUXes at UDP port {PORT}: {cause}"),
            )),
            None => self
                .wakes_at
                .map(|_| Finding::in_progress("it listens for the other MUXes before it takes VIPs")),
        }
    }

    /// A warning for each MUX that is not heard.
    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        self.silent().map(|mux| {
            let message = format!(
                "it does not hear {mux}, and takes that MUX's VIPs; if that is up, put both in one subnet, and let UDP port {PORT} through"
            );
            Finding::warning(StateCode::HostUnreachable, message)
        })
    }

    /// Waits until `update` would come to another result. It is cancel safe.
    pub async fn changed(&mut self) {
        let (Some(heartbeats), time) = (&mut self.heartbeats, self.wakes_at) else {
            return std::future::pending().await;
        };
        tokio::select! {
            () = heartbeats.changed() => {}
            () = sleep_until(time.unwrap_or_else(Instant::now)), if time.is_some() => {}
        }
    }
}
