//! Answers guests' DHCP requests and router solicitations, and sends periodic router advertisements.

use std::collections::HashMap;

use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_services::{ADVERTISEMENT_INTERVAL, Lease};
use southd_vswitch::{Requests, Switch};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, sleep_until};

use crate::Error;

/// How many requests are answered before other tasks get a turn.
const BATCH: usize = 64;

pub struct DhcpServer {
    requests: AsyncFd<Requests>,
    /// Each NIC's port and lease, by `LocalNic::id`. It is `None` until there is a plan, and requests wait until then.
    given: Option<HashMap<u64, (u32, Lease)>>,
    next_advertisement: Instant,
}

/// Sends a frame to a guest. An error is ignored, because the guest asks again and advertisements are repeated.
fn send(switch: &Switch<ResourceRef>, port: u32, frame: Option<Vec<u8>>) {
    let _ = frame.map(|frame| switch.send_to_guest(port, &frame));
}

impl DhcpServer {
    pub fn open(switch: &Switch<ResourceRef>) -> Result<Self, Error> {
        let requests = switch.requests()?;
        // SAFETY: it owns one descriptor for as long as it lives.
        let requests = unsafe { AsyncFd::register_with_interest(requests, Interest::READABLE) }
            .map_err(std::io::Error::from)?;
        Ok(Self { requests, given: None, next_advertisement: Instant::now() + ADVERTISEMENT_INTERVAL })
    }

    /// Takes the leases from the plan. A guest whose lease is new or changed gets a router advertisement at once.
    pub fn apply(&mut self, plan: &HostPlan, switch: &Switch<ResourceRef>) {
        let mut before = self.given.take().unwrap_or_default();
        let given = self.given.insert(HashMap::new());
        for nic in plan.nics().values().filter(|nic| nic.is_running) {
            let Some((port, lease)) = nic.open_port().zip(nic.lease.as_ref()) else { continue };
            let kept = before.remove(&nic.id).filter(|held| held.0 == port && held.1 == *lease);
            if kept.is_none() {
                send(switch, port, lease.advertisement());
            }
            given.insert(nic.id, kept.unwrap_or_else(|| (port, lease.clone())));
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
                        let Some(request) = ready.get_inner_mut().pop() else {
                            ready.clear_ready();
                            break;
                        };
                        if let Some(port) = Requests::arrival(&request) {
                            return port;
                        }
                        let (nic, frame) = request;
                        given.get(&nic).into_iter().for_each(|(port, lease)| send(switch, *port, lease.answer(&frame)));
                    }
                }
                () = sleep_until(self.next_advertisement) => {
                    self.next_advertisement = Instant::now() + ADVERTISEMENT_INTERVAL;
                    given.values().for_each(|(port, lease)| send(switch, *port, lease.advertisement()));
                }
            }
            tokio::task::yield_now().await;
        }
    }
}
