//! Flow logs: reads the switch's records of ACL verdicts, and writes them to disk as JSON Lines.
//!
//! The API and the flags call this auditing.

mod directory;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use jiff::Timestamp;
use nix::time::ClockId;
use serde::Serialize;
use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_protocol::channel::line;
use southd_protocol::resources::acl::Rule;
use southd_protocol::resources::quotas::Table;
use southd_protocol::resources::{Acl, Nic};
use southd_protocol::text::quoted;
use southd_shares::Counter;
use southd_vswitch::{FlowLogRecord, FlowLogs, Switch};

use self::directory::Directory;
use crate::config::FlowLogSettings;
use crate::node::shares::Networks;
use crate::node::step::Step;

/// The most records that one pass writes. It is more than the kernel's queue holds, and ends a pass even while the
/// queue is being refilled.
const RECORDS_PER_PASS: usize = 16_384;
/// One NIC's records of an hour may take the disk limit divided by this, so that it cannot crowd out other NICs.
const SHARES: u64 = 4;

/// One line of a flow log.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    time: String,
    nic: Option<&'a ResourceRef>,
    direction: &'static str,
    protocol: u8,
    source_address: IpAddr,
    source_port: Option<u16>,
    destination_address: IpAddr,
    destination_port: Option<u16>,
    verdict: &'static str,
    /// The rule that matched. A default action has none.
    rule: Option<String>,
    acl: Option<&'a ResourceRef>,
    #[serde(skip_serializing_if = "Option::is_none")]
    icmp_type: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    icmp_code: Option<u8>,
    /// The NIC's tags that give it the ACL.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    security_tags: Vec<&'a ResourceRef>,
    /// The rule's tags that the source and the destination have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    source_security_tags: Vec<&'a ResourceRef>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    destination_security_tags: Vec<&'a ResourceRef>,
}

/// The bytes written and the losses in the current hour.
#[derive(Default)]
struct Hour {
    name: String,
    /// The bytes of each NIC's records, by `LocalNic::id`.
    bytes: HashMap<u64, u64>,
    /// Why some of this hour's records were lost, if any were.
    loss: Option<String>,
}

/// The writer of a host's flow logs.
pub struct FlowLog {
    settings: FlowLogSettings,
    /// The kernel's queue of records. It takes memory, so it is open only while flow logs are on.
    queue: Option<FlowLogs>,
    /// The directory that was last tried.
    tried: Option<String>,
    failure: Option<String>,
    hour: Hour,
    /// How many of each NIC's records could not be written since the start, by `LocalNic::id`.
    pub lost: HashMap<u64, u64>,
    /// The bytes of each network's records in this hour.
    pub shares: Counter,
    nic_networks: HashMap<u64, u64>,
}

impl FlowLog {
    pub fn new(settings: FlowLogSettings) -> Self {
        Self {
            settings,
            queue: None,
            tried: None,
            failure: None,
            hour: Hour::default(),
            lost: HashMap::new(),
            shares: Counter::default(),
            nic_networks: HashMap::new(),
        }
    }

    /// Divides each hour's disk limit among the networks. `nic_networks` has each NIC's network.
    pub fn share(&mut self, networks: &Networks, nic_networks: HashMap<u64, u64>) {
        self.shares.set(self.settings.max_bytes, networks.quotas_of(Table::Logs));
        self.nic_networks = nic_networks;
    }

    /// Writes the pending records. `step` and `plan` supply the names of NICs and rules.
    pub fn write(&mut self, step: &Step<'_>, plan: &HostPlan, switch: &Switch<ResourceRef>) {
        let Some(wanted) = plan.flow_log_directory() else {
            *self = Self { shares: std::mem::take(&mut self.shares), ..Self::new(self.settings.clone()) };
            return;
        };
        let now = hour_of(&Timestamp::now().to_string());
        if self.hour.name != now || self.tried.as_deref() != Some(wanted) {
            self.hour = Hour { name: now, ..Hour::default() };
            self.shares.reset();
        }
        let outcome = self.try_to_write(wanted, step, plan, switch);
        self.tried = Some(wanted.into());
        self.failure =
            outcome.err().map(|error| format!("cannot keep flow logs in {}: {error}", quoted(wanted)));
    }

    pub fn troubles(&self) -> impl Iterator<Item = &String> {
        self.failure.iter().chain(&self.hour.loss)
    }

    fn try_to_write(
        &mut self,
        wanted: &str,
        step: &Step<'_>,
        plan: &HostPlan,
        switch: &Switch<ResourceRef>,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let queue = match &mut self.queue {
            Some(queue) => queue,
            None => self.queue.insert(switch.records()?),
        };
        let records: Vec<_> = std::iter::from_fn(|| queue.pop()).take(RECORDS_PER_PASS).collect();
        if records.is_empty() && self.failure.is_none() && self.tried.as_deref() == Some(wanted) {
            return Ok(());
        }
        // The directory is opened each time, because a log shipper may move its files away or remove it.
        let mut directory = Directory::open(&self.settings.root, wanted);
        let limit = self.settings.max_bytes;
        for (hour, mut lines) in by_hour(&records, step, plan)? {
            let mut lose = |nic| *self.lost.entry(nic).or_default() += 1;
            lines.retain(|(nic, line)| {
                let bytes = self.hour.bytes.entry(*nic).or_default();
                let had_room = *bytes <= limit / SHARES;
                *bytes += line.len() as u64;
                let fits = *bytes <= limit / SHARES;
                if had_room && !fits {
                    let name = plan
                        .nics()
                        .iter()
                        .find(|(_, local)| local.id == *nic)
                        .map(|(name, _)| name.to_string());
                    let name = name.unwrap_or_else(|| "a NIC".into());
                    self.hour.loss =
                        Some(format!("{name} has filled its share of audit-max-mib for this hour"));
                }
                // A NIC that has left has no network to charge, and its own share bounds what it left behind.
                let is_shared = |network: &u64| self.shares.take(*network, line.len() as u64);
                let is_kept = fits && self.nic_networks.get(nic).is_none_or(is_shared);
                if fits && !is_kept {
                    self.hour.loss.get_or_insert_with(|| {
                        "a network has filled its share of audit-max-mib for this hour".into()
                    });
                }
                if !is_kept {
                    lose(*nic);
                }
                is_kept
            });
            let text: String = lines.iter().map(|(_, line)| line.as_str()).collect();
            match directory.as_mut().map(|it| it.append(&hour, text.as_bytes(), limit)) {
                Ok(Ok(())) => continue,
                Ok(Err(error)) => {
                    self.hour.loss = Some(format!("some of this hour's flow log records were lost: {error}"))
                }
                Err(_) => {}
            }
            lines.iter().for_each(|(nic, _)| lose(*nic));
        }
        self.lost.retain(|id, _| plan.nics().values().any(|nic| nic.id == *id));
        Ok(directory.map(drop)?)
    }
}

fn hour_of(time: &str) -> String {
    time.split(':').next().unwrap_or_default().to_owned()
}

/// Formats the records, grouped by hour. Each line comes with its NIC's `LocalNic::id`.
fn by_hour(
    records: &[FlowLogRecord],
    step: &Step<'_>,
    plan: &HostPlan,
) -> nix::Result<BTreeMap<String, Vec<(u64, String)>>> {
    let goal = step.validated.goal();
    let nics: HashMap<_, _> = plan.nics().iter().map(|(reference, nic)| (nic.id, reference)).collect();
    let mut rules: HashMap<_, _> = records.iter().map(|record| (record.counter, None)).collect();
    for (reference, counters) in plan.acls() {
        // The default actions' counters come after the rules'.
        let own = goal.get::<Acl>(reference).into_iter().flat_map(|acl| &acl.rules).map(Some);
        for (rule, counter) in own.chain([None; 2]).zip(counters) {
            rules.entry(*counter).and_modify(|found| *found = Some((reference, rule)));
        }
    }
    let booted = Timestamp::now() - std::time::Duration::from(ClockId::CLOCK_BOOTTIME.now()?);
    let mut hours = BTreeMap::<_, Vec<_>>::new();
    for record in records {
        let time = format!("{:.3}", booted + record.since_boot);
        let lines = hours.entry(hour_of(&time)).or_default();
        let (name, (acl, rule)) = (nics.get(&record.nic).copied(), rules[&record.counter].unzip());
        let (nic, rule) = (name.and_then(|name| goal.get::<Nic>(name)), rule.flatten());
        let sides = rule.map(Rule::sides);
        let tags_of = |side: usize, address| {
            Some(goal.tags_matching(
                &step.health.holders,
                nic?.network()?,
                address,
                &sides.as_ref()?[side].tags,
            ))
        };
        let text = line(&Line {
            time,
            nic: name,
            direction: if record.is_inbound { "Inbound" } else { "Outbound" },
            protocol: record.protocol,
            source_address: record.source,
            source_port: record.ports.map(|ports| ports.0),
            destination_address: record.destination,
            destination_port: record.ports.map(|ports| ports.1),
            verdict: if record.allows { "Allow" } else { "Deny" },
            rule: acl.zip(rule).map(|(acl, rule)| format!("{}/aclRules/{}", acl.path(), rule.id.as_str())),
            acl,
            icmp_type: record.icmp.map(|icmp| icmp.0),
            icmp_code: record.icmp.map(|icmp| icmp.1),
            security_tags: nic.zip(acl).map(|(nic, acl)| goal.tags_with_acl(nic, acl)).unwrap_or_default(),
            source_security_tags: tags_of(0, record.source).unwrap_or_default(),
            destination_security_tags: tags_of(1, record.destination).unwrap_or_default(),
        });
        lines.push((record.nic, text));
    }
    Ok(hours)
}
