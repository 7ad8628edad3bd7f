//! Answers or relays guests' DHCP requests and router solicitations, and sends periodic router advertisements.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use nix::time::ClockId;
use southd_dhcp::{ADVERTISEMENT_INTERVAL, Lease, Options};
use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_vswitch::{Claim, Request, Requests, Switch};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::Error;
use crate::holders::Heard;

/// How many requests are answered before other tasks get a turn.
const BATCH: usize = 64;

pub struct DhcpServer {
    requests: AsyncFd<Requests>,
    /// The guests by `LocalNic::id`. It is `None` until there is a plan, and requests wait until then.
    given: Option<HashMap<u64, Guest>>,
    next_advertisement: Instant,
    /// Where the claims to shared addresses go, which come in the same queue.
    heard: mpsc::Sender<Heard>,
}

struct Guest {
    nic: ResourceRef,
    port: u32,
    lease: Lease,
    options: Option<Box<Options>>,
}

// Errors are ignored, because a guest asks again and advertisements are repeated.
impl Guest {
    fn options(&self) -> &Options {
        static NONE: LazyLock<Options> = LazyLock::new(Options::default);
        self.options.as_deref().unwrap_or(&NONE)
    }

    fn send(&self, switch: &Switch<ResourceRef>, frame: Option<Vec<u8>>) {
        let _ = frame.map(|frame| switch.send_to_guest(self.port, &frame));
    }

    fn heard(&self, claim: &Claim) -> Heard {
        let now = ClockId::CLOCK_MONOTONIC.now().map_or(claim.since_boot, Duration::from);
        let Claim { address, mac, is_announced, since_boot, .. } = *claim;
        Heard { nic: self.nic.clone(), address, mac, is_announced, age: now.saturating_sub(since_boot) }
    }

    fn advertise(&self, switch: &Switch<ResourceRef>) {
        self.send(switch, self.lease.advertisement_with(self.options()));
    }

    fn answer(&self, switch: &Switch<ResourceRef>, frame: &[u8]) {
        self.send(switch, self.lease.answer_with(self.options(), frame));
        for relayed in self.options.iter().flat_map(|options| self.lease.relay_request(options, frame)) {
            let _ = switch.send_as_guest(self.port, &relayed);
        }
    }
}

impl DhcpServer {
    pub fn open(switch: &Switch<ResourceRef>, heard: mpsc::Sender<Heard>) -> Result<Self, Error> {
        let requests = switch.requests()?;
        // SAFETY: it owns one descriptor for as long as it lives.
        let requests = unsafe { AsyncFd::register_with_interest(requests, Interest::READABLE) }
            .map_err(std::io::Error::from)?;
        Ok(Self { requests, given: None, next_advertisement: Instant::now() + ADVERTISEMENT_INTERVAL, heard })
    }

    /// Takes the leases from the plan. A guest whose lease is new or changed gets a router advertisement at once.
    pub fn apply(&mut self, plan: &HostPlan, switch: &Switch<ResourceRef>) {
        let mut before = self.given.take().unwrap_or_default();
        let given = self.given.insert(HashMap::new());
        for (reference, nic) in plan.nics().iter().filter(|(_, nic)| nic.is_running) {
            let Some((port, lease)) = nic.open_port().zip(nic.lease.as_ref()) else { continue };
            let is_same = |it: &Guest| (it.port, &it.lease, &it.options) == (port, lease, &nic.dhcp_options);
            let guest = before.remove(&nic.id).filter(is_same).unwrap_or_else(|| {
                let guest = Guest {
                    nic: reference.clone(),
                    port,
                    lease: lease.clone(),
                    options: nic.dhcp_options.clone(),
                };
                guest.advertise(switch);
                guest
            });
            given.insert(nic.id, guest);
        }
    }

    /// Answers requests and sends advertisements, until a migrated VM announces itself on the same queue. Returns the
    /// index of that VM's port. It is cancel safe.
    pub async fn serve(&mut self, switch: &Switch<ResourceRef>) -> u32 {
        let Some(given) = &self.given else { return std::future::pending().await };
        loop {
            tokio::select! {
                Ok(mut ready) = self.requests.readable_mut() => {
                    for _ in 0..BATCH {
                        match ready.get_inner_mut().take() {
                            Some(Request::FromGuest { nic, frame }) => {
                                given.get(&nic).into_iter().for_each(|guest| guest.answer(switch, &frame));
                            }
                            Some(Request::FromServer { nic, frame }) => {
                                let Some(guest) = given.get(&nic) else { continue };
                                guest.send(switch, guest.lease.relay_reply(guest.options(), &frame));
                            }
                            Some(Request::Claim(claim)) => {
                                let _ = given.get(&claim.nic).map(|guest| self.heard.try_send(guest.heard(&claim)));
                            }
                            Some(Request::Arrival(port)) => return port,
                            None => {
                                ready.clear_ready();
                                break;
                            }
                        }
                    }
                }
                () = sleep_until(self.next_advertisement) => {
                    self.next_advertisement = Instant::now() + ADVERTISEMENT_INTERVAL;
                    given.values().for_each(|guest| guest.advertise(switch));
                }
            }
            tokio::task::yield_now().await;
        }
    }
}
