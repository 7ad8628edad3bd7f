//! The state of one connection to a site: whether it is up, since when, and how much it has carried.

use std::net::IpAddr;
use std::time::SystemTime;

use southd_ipsec::{Reason, State};
use southd_kernel::Reading;
use southd_plan::tenant::ConnectionPlan;

/// Whether a connection works.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Connecting,
    Up {
        since: SystemTime,
    },
    /// Closed for lack of traffic, which opens it again.
    Idle,
    Disabled,
    /// It does not work, and the cause may be at the site.
    Down(String),
    /// It cannot work, and the cause is on this machine or in the goal.
    Broken(String),
}

impl Condition {
    pub fn is_down(&self) -> bool {
        matches!(self, Self::Down(_) | Self::Broken(_))
    }
}

#[derive(Clone, Default)]
pub struct ConnectionStatus {
    pub condition: Condition,
    /// The last reading of its link, and the time of that reading.
    pub reading: Option<(Reading, SystemTime)>,
    /// Its rates in kbit/s between the last two readings: inbound, then outbound.
    pub rates: [u64; 2],
    unresolved: Vec<IpAddr>,
}

/// What the kernel and strongSwan report of a connection, besides the reading of its link.
pub struct Evidence<'a> {
    pub fault: Option<&'a String>,
    pub tunnel: Option<&'a State>,
    pub is_unroutable: bool,
}

impl ConnectionStatus {
    /// Records a reading of the link. Returns whether that may change the connection's condition.
    pub fn note(&mut self, mut reading: Reading, now: SystemTime) -> bool {
        let (last, then) = self.reading.take().unwrap_or((Reading::default(), now));
        // A neighbour counts as silent once two readings in a row find no MAC for it. Until then its last result
        // stands.
        let unresolved =
            reading.answers.iter().filter(|(_, has_mac)| !**has_mac).map(|(neighbour, _)| *neighbour);
        let before = std::mem::replace(&mut self.unresolved, unresolved.collect());
        reading.answers.retain(|neighbour, has_mac| *has_mac || before.contains(neighbour));
        reading.answers = last.answers.clone().into_iter().chain(reading.answers).collect();
        let millis = now.duration_since(then).unwrap_or_default().as_millis().max(1) as u64;
        let rate =
            |new: u64, old| u64::from(then != now) * new.saturating_sub(old).saturating_mul(8) / millis;
        self.rates = [
            rate(reading.traffic.bytes_in, last.traffic.bytes_in),
            rate(reading.traffic.bytes_out, last.traffic.bytes_out),
        ];
        let is_news =
            then == now || (reading.is_running, &reading.answers) != (last.is_running, &last.answers);
        self.reading = Some((reading, now));
        is_news
    }

    /// The neighbours that do not answer.
    pub fn silent(&self) -> impl Iterator<Item = IpAddr> {
        let answers = self.reading.iter().flat_map(|(reading, _)| &reading.answers);
        answers.filter(|(_, answers)| !**answers).map(|(neighbour, _)| *neighbour)
    }

    /// Decides the connection's condition from its plan, its last reading and the `evidence`.
    pub fn update_condition(&mut self, plan: &ConnectionPlan, evidence: &Evidence<'_>) {
        let neighbours = plan.way.as_ref().map(|way| &way.neighbours);
        if let Some((reading, _)) = &mut self.reading {
            reading.answers.retain(|neighbour, _| neighbours.is_some_and(|all| all.contains(neighbour)));
        }
        let reading = self.reading.as_ref().map(|(reading, _)| reading);
        let answers = reading.zip(neighbours).and_then(|(reading, all)| {
            let any = all.is_empty() || reading.answers.values().any(|answers| *answers);
            (any || reading.answers.len() == all.len()).then_some(any)
        });
        self.condition = match (plan.obstacle.as_ref().or(evidence.fault), &plan.way, plan.destination) {
            (Some(cause), ..) => Condition::Broken(cause.clone()),
            (None, None, _) => Condition::Disabled,
            (.., Some(site)) if evidence.is_unroutable => {
                Condition::Down(format!("this gateway has no route to {site}"))
            }
            _ if plan.tunnel.is_some() => evidence.tunnel.map_or(Condition::Connecting, of_tunnel),
            _ if reading.is_some_and(|it| !it.is_running) => {
                Condition::Down("the external interface is down or has no carrier".into())
            }
            _ => match (answers, &self.condition) {
                (None, _) => Condition::Connecting,
                (Some(true), Condition::Up { .. }) => return,
                (Some(true), _) => Condition::Up { since: SystemTime::now() },
                (Some(false), _) => Condition::Down(
                    "the peer is silent; check its address, and that its VLAN reaches the external interface"
                        .into(),
                ),
            },
        }
    }
}

fn of_tunnel(state: &State) -> Condition {
    match state {
        State::Up { since } => Condition::Up { since: *since },
        State::Down(Reason::Connecting) => Condition::Connecting,
        State::Down(Reason::Idle) => Condition::Idle,
        State::Down(
            local @ (Reason::NoDaemon(_) | Reason::Lacks(_) | Reason::Kernel | Reason::Conflict(_)),
        ) => Condition::Broken(local.to_string()),
        State::Down(reason) => Condition::Down(reason.to_string()),
    }
}
