//! Keeps connections alive when a VM migrates. The old host exports the NIC's flows, the controller relays them, and
//! the new host imports them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use itertools::{EitherOrBoth, Itertools};
use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_protocol::channel::Handover;
use southd_vswitch::{Error, Switch};

/// How long a VM's announcement is reported to the controller, if its NIC does not come.
const ARRIVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Migration {
    /// When a VM last announced itself at each blocked port, by the port's index.
    arrivals: BTreeMap<u32, Instant>,
    /// The NICs that were on this host at the last step, sorted by reference, each with its `LocalNic::id`.
    present: Vec<(u64, ResourceRef)>,
    pub departing: Vec<Handover>,
    pub arriving: Vec<Handover>,
}

impl Migration {
    pub fn note_arrival(&mut self, port: u32) {
        self.arrivals.insert(port, Instant::now());
    }

    /// Whether a VM has just announced itself at this port, and still waits for its NIC.
    pub fn awaits_nic(&self, port: u32) -> bool {
        self.arrivals.contains_key(&port)
    }

    /// Forgets the announcements that are old, or whose NIC has come.
    pub fn forget_arrivals(&mut self, plan: &HostPlan) {
        let has_nic = |port: u32| plan.nics().values().any(|nic| nic.open_port() == Some(port));
        self.arrivals.retain(|port, time| time.elapsed() < ARRIVAL && !has_nic(*port));
    }

    /// Exports the flows of the NICs that have left. It must run before the switch gets the new plan, which lets the
    /// switch remove those flows.
    pub fn export_departed(&mut self, plan: &HostPlan, switch: &Switch<ResourceRef>) -> Result<(), Error> {
        let switched = plan.nics().iter().filter(|(_, nic)| nic.network.is_some());
        let pairs = self.present.drain(..).merge_join_by(switched, |old, new| old.1.cmp(new.0));
        let (mut present, mut gone) = (Vec::with_capacity(plan.nics().len()), BTreeMap::new());
        for (old, new) in pairs.map(EitherOrBoth::left_and_right) {
            match old {
                Some(old) if new.is_some_and(|(_, nic)| nic.id == old.0) => present.push(old),
                _ => {
                    gone.extend(old.filter(|(id, _)| switch.traffic(*id).is_ok_and(|it| it.flows > 0)));
                    present.extend(new.map(|(name, nic)| (nic.id, name.clone())));
                }
            }
        }
        self.present = present;
        if !gone.is_empty() {
            let exported = switch.export_flows(&gone.keys().copied().collect())?;
            let handover = |(id, flows)| Handover { nic: gone[&id].clone(), flows: STANDARD.encode(flows) };
            self.departing.extend(exported.into_iter().map(handover));
        }
        Ok(())
    }

    /// Imports the flows that have come for NICs that are now on this host.
    pub fn import_arrived(&mut self, plan: &HostPlan, switch: &mut Switch<ResourceRef>) -> Result<(), Error> {
        for Handover { nic, flows } in self.arriving.drain(..) {
            let Some(local) = plan.nics().get(&nic).filter(|local| local.network.is_some()) else { continue };
            match switch.import_flows(local.id, &STANDARD.decode(flows).unwrap_or_default())? {
                true => tracing::info!("{nic} has brought its flows"),
                false => tracing::warn!("{nic} has brought flows in a form that this release cannot read"),
            }
        }
        Ok(())
    }
}
