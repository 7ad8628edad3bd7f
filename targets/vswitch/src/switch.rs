//! `Switch`, the switch's loaded BPF programs and maps, and the apply step that brings the maps to their desired state.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;

use southd_balancer::{Balancer, Connection};
use southd_bpf::{Error, Object, Outcomes, PreviousMaps, Program, ProgramSize, Reconcile, Resync, Sizes};
use southd_drops::Drops;
use southd_shares::{Quotas, Shared, Shares};
use southd_tables::switch::SplitTables;

use crate::flow_export::{self, IMPORT_FLOW};
use crate::flows::{EXPIRE, Flows};
use crate::maps::{self, Maps, Rows};
use crate::resets::{self, INJECT};
use crate::rows::{NODE, Settings};
use crate::upgrade::Takeover;
use crate::{
    Action, Arrival, Flow, FlowLogs, Hook, Metered, Requests, Tables, TcVerdict, TraceIngress, TraceRun,
    Traffic, TunnelSettings, action, capacity, layout, tunnels,
};

pub const DEFAULT_MAX_FLOWS: u32 = layout::FLOWS.capacity;

const EXPIRE_HELD: &str = "expire_held";

static OBJECT: &[u8] = southd_bpf::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/switch.o"));

pub struct Switch<O> {
    object: Object,
    maps: Maps<O>,
    flows: Flows,
    balancer: Balancer<O>,
    shares: Shares,
    takeover: Option<Takeover>,
    /// They are not added to today's, which have other serials.
    old_meters: Option<PreviousMaps<u64, layout::meter>>,
    max_flows: u32,
    tunnels: TunnelSettings,
    /// The bits of `config.flags` that say what the kernel can do.
    kernel_flags: u32,
    /// What the maps hold once their due work is done. Without it, they are read.
    applied: Option<SplitTables<O>>,
    pub audit: Resync,
}

impl<O: Clone + Ord + PartialEq> Switch<O> {
    /// Loads the programs onto the maps that are pinned in `directory`, and changes no entry.
    pub fn load(directory: Option<&Path>, max_flows: u32) -> Result<Self, Error> {
        Self::load_sized(directory, max_flows, &Sizes::new())
    }

    /// The same with other `sizes` for some of the tables that `capacities` names.
    pub fn load_sized(directory: Option<&Path>, max_flows: u32, sizes: &Sizes) -> Result<Self, Error> {
        let pins: Vec<_> = Maps::<O>::pins()
            .into_iter()
            .chain(Flows::pins(max_flows))
            .chain(Balancer::<O>::pins(max_flows / 8))
            .chain([layout::REQUESTS.pin(), layout::RECORDS.pin()])
            .map(|pin| pin.sized(sizes))
            .collect();
        let programs = [
            Hook::FromPort.into(),
            Hook::ToPort.into(),
            Hook::FromTunnel.into(),
            EXPIRE,
            EXPIRE_HELD,
            INJECT,
        ];
        let mut object = Object::load(OBJECT, &programs, &pins, directory)?;
        let (maps, flows) = (Maps::open(&object)?, Flows::open(&object)?);
        Ok(Self {
            balancer: Balancer::open(&mut object)?,
            shares: Shares::open(&object, capacity::shared(max_flows))?,
            takeover: Some(Takeover::begin(&mut object)?),
            old_meters: Some(object.previous_maps(&layout::METERS)),
            kernel_flags: tunnels::probe(&mut object)?,
            tunnels: TunnelSettings::default(),
            object,
            maps,
            flows,
            max_flows,
            applied: None,
            audit: Resync::default(),
        })
    }

    /// Loads a program that not every host needs. Only those of plain ports and of the tunnel's ingress need no call.
    pub fn prepare(&mut self, hook: Hook) -> Result<(), Error> {
        self.object.load_program(hook.into())
    }

    pub fn program(&self, hook: Hook) -> Program<'_> {
        self.object.program(hook.into())
    }

    /// Comes between `apply` and attaching the programs: it copies the flows that another build's programs still use.
    pub fn begin_takeover(&mut self) -> Result<(), Error> {
        // The second time there is little to do, so little is missing at the swap.
        (0..2).try_for_each(|_| self.catch_up())
    }

    /// Comes straight after attaching them.
    pub fn catch_up(&mut self) -> Result<(), Error> {
        let Some(takeover) = &mut self.takeover else { return Ok(()) };
        takeover.catch_up(&mut self.object, self.max_flows).and(self.balancer.catch_up(&self.object))
    }

    pub fn is_taking_over(&self) -> bool {
        self.takeover.is_some()
    }

    /// Lets go of the other build's maps but for its meters, once no link has its programs. Says what could not be carried over.
    pub fn end_takeover(&mut self) -> Vec<Error> {
        self.balancer.end_takeover();
        // The pins go first, so that a crash cannot lead to counting twice.
        let ended = self.object.unpin_others(Some("meters")).and_then(|()| {
            self.takeover.take().map_or(Ok(()), |takeover| takeover.add_counts(&mut self.object))
        });
        self.takeover = None;
        // Flows that are taken over are charged to no network on the way.
        let ended =
            ended.and(self.shares.recount(Shared::Flows, || self.flows.by_network(self.maps.tenants.map())));
        self.object.losses.drain(..).chain(ended.err()).collect()
    }

    /// Names the networks that share the tables and queues that packets fill. It takes effect at the next `apply`.
    /// One that is not named is limited only by its NICs' own shares.
    pub fn set_shares(&mut self, networks: BTreeMap<u64, Quotas>) {
        self.shares.set(networks);
    }

    /// Changes the settings of the tunnels. It takes effect at the next `apply`.
    pub fn set_tunnels(&mut self, settings: TunnelSettings) {
        (self.tunnels, self.applied) = (settings, None);
    }

    pub fn tunnels(&self) -> TunnelSettings {
        self.tunnels
    }

    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    /// Makes the kernel hold `desired`, and says what became of each owner's entries.
    pub fn apply(&mut self, desired: &Tables<O>) -> Outcomes<O> {
        self.apply_split(&SplitTables { tables: desired.clone(), remote: BTreeMap::new() })
    }

    /// The same for tables whose remote members are apart. One that has not changed then costs nothing.
    pub fn apply_split(&mut self, split: &SplitTables<O>) -> Outcomes<O> {
        let (mut outcomes, desired) = (Outcomes::new(), &split.tables);
        let result = self.note(split.clone()).and_then(|has_read| {
            // Rules and routes must go in even if the shares cannot.
            let shared = self.shares.write(has_read).map(|is_new| self.audit.is_due |= is_new);
            southd_bpf::flush(&mut outcomes, |failed| self.maps.flush(&mut self.balancer, desired, failed))
                .and(shared)
        });
        if let Err(error) = result {
            outcomes.insert(desired.host.owner.clone(), error.to_string());
        }
        self.audit.finish(&self.object, || {
            self.object.run(EXPIRE_HELD, &[0; 14])?;
            let idle =
                self.flows.tend(&self.object, |nic| Ok(!self.maps.counters.map().get(&nic)?.is_empty()))?;
            self.applied.iter().try_for_each(|split| resets::send(&self.object, &split.tables, &idle))?;
            self.shares.recount(Shared::Flows, || self.flows.by_network(self.maps.tenants.map()))?;
            self.balancer.tend(&self.shares).map(drop)
        });
        outcomes
    }

    /// How many entries each table that the agent fills should have, by its name.
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, usize)> {
        self.maps.rows_by_table().chain(self.balancer.rows_by_table())
    }

    /// Whether the maps should be read back at once, because one has been emptied. It costs a lookup in each.
    pub fn has_drifted(&mut self) -> bool {
        self.audit.is_urgent(self.maps.is_flushed() || self.balancer.is_flushed() || self.shares.is_flushed())
    }

    /// Says whether it has read the maps back.
    fn note(&mut self, desired: SplitTables<O>) -> Result<bool, Error> {
        let flags = |SplitTables { tables, .. }: &SplitTables<O>| {
            let has_shared_addresses = tables.networks.values().any(|it| it.sharing.most_addresses > 0);
            maps::flags([
                (layout::TAKES_DIRECT, !tables.nat.direct.is_empty()),
                (layout::HAS_SHARED_ADDRESSES, has_shared_addresses),
            ])
        };
        self.applied.take_if(|applied| flags(applied) != flags(&desired));
        let flags = flags(&desired);
        let settings =
            Settings { max_flows: self.max_flows, flags: flags | self.tunnels.flags() | self.kernel_flags };
        let rows = |tables: &_, except: Option<&_>| Rows::of(tables, except, settings);
        let reads = self.audit.begin(self.maps.rows() + self.balancer.rows());
        let repairs = self.maps.note(self.applied.take().as_ref(), &desired, reads, rows)?
            + self.balancer.note(&self.applied.insert(desired).tables.groups, reads)?;
        self.audit.count(repairs, reads);
        Ok(reads)
    }

    /// The traffic of the local NIC with this `Local::id`.
    pub fn traffic(&self, nic: u64) -> Result<Traffic, Error> {
        let shared = self.maps.budgets.map().get(&nic)?.pop().unwrap_or_default();
        Ok(Traffic::sum(&self.maps.counters.map().get(&nic)?, &shared, self.flows.count(nic)?))
    }

    /// The drops that belong to no NIC, and the flows of all.
    pub fn node_traffic(&self) -> Result<Traffic, Error> {
        self.traffic(NODE)
    }

    /// All packets and all flows. While these stay the same, so do the other counts.
    pub fn activity(&self) -> Result<(u64, u64), Error> {
        let mut packets = 0u64;
        self.maps.counters.map().dump(|_, per_cpu| {
            packets =
                per_cpu.iter().flat_map(|it| &it.way).fold(packets, |sum, way| sum.wrapping_add(way.packets))
        })?;
        Ok((packets, self.flows.count(NODE)?))
    }

    /// The hit counters that are not zero.
    pub fn hits(&self) -> Result<HashMap<u64, u64>, Error> {
        let mut hits = HashMap::new();
        self.maps
            .hits
            .map()
            .dump(|counter, count| hits.extend(count.iter().filter(|n| **n > 0).map(|n| (*counter, *n))))?;
        Ok(hits)
    }

    /// The records that a NIC's rules could not leave.
    pub fn lost_records(&self, nic: u64) -> Result<u64, Error> {
        Ok(self.maps.budgets.map().get(&nic)?.first().map_or(0, |budget| budget.lost_records))
    }

    /// The packets of a NIC that were too big to copy to another host.
    pub fn lost_copies(&self, nic: u64) -> Result<u64, Error> {
        Ok(self.maps.budgets.map().get(&nic)?.first().map_or(0, |budget| budget.lost_copies))
    }

    /// The number of connections through a VIP that are neither closed nor idle, by NIC and VIP. It walks the flow table.
    pub fn open_connections(&self) -> Result<HashMap<(u64, std::net::IpAddr), u64>, Error> {
        self.flows.open_connections()
    }

    /// How many of a NIC's packets have found no free SNAT port, in IPv4 and in IPv6.
    pub fn snat_exhaustions(&self, nic: u64) -> Result<[u64; 2], Error> {
        Ok(self.maps.budgets.map().get(&nic)?.first().map_or([0; 2], |budget| budget.exhaustions))
    }

    /// All meters, with those that no subnet has any more, and another build's.
    pub fn meters(&self) -> Result<Vec<Metered>, Error> {
        let mut meters = Vec::new();
        let mut note = |key: &u64, per_cpu: &[_]| meters.push(Metered::sum(*key, per_cpu));
        self.maps.meters.map().dump(&mut note)?;
        self.old_meters.iter().try_for_each(|old| old.dump(&mut note))?;
        Ok(meters)
    }

    /// Removes the meters that no subnet has, and another build's. `apply` leaves them, so that their last counts can be saved.
    pub fn retire_meters(&mut self) -> Result<(), Error> {
        if self.old_meters.take_if(|_| self.takeover.is_none()).is_some() {
            self.object.unpin_others(None)?;
        }
        self.maps.meters.sweep().map(drop)
    }

    pub fn requests(&self) -> Result<Requests, Error> {
        self.object.ring(&layout::REQUESTS).map(Requests)
    }

    pub fn records(&self) -> Result<FlowLogs, Error> {
        self.object.ring(&layout::RECORDS).map(FlowLogs)
    }

    /// Its owners are `Local::id`s or 0, and its reasons `DropReason`s.
    pub fn drops(&self) -> Result<Drops, Error> {
        Drops::open(&self.object)
    }

    /// Shows each flow to `removes`, which says whether it goes.
    pub fn visit_flows(&self, removes: impl FnMut(Flow) -> bool) -> Result<(), Error> {
        self.flows.visit(&self.object, removes)
    }

    /// The same for the connections to internal VIPs.
    pub fn visit_connections(&self, removes: impl FnMut(Connection) -> bool) -> Result<(), Error> {
        southd_balancer::visit(&self.object, removes)
    }

    pub fn trace_run(&self, ingress: TraceIngress) -> Result<TraceRun, Error> {
        let shares = |table: &str| {
            (maps::is_only_read(table) || southd_balancer::is_only_read(table))
                && !ingress.needs_private(table)
        };
        Ok(TraceRun { trace_spec: self.object.trace_spec(OBJECT, shares)?, ingress })
    }

    /// Gives a frame to the guest at a port, past its filters.
    pub fn send_to_guest(&self, ifindex: u32, frame: &[u8]) -> Result<(), Error> {
        self.object.run_marked(INJECT, frame, 1, ifindex)
    }

    /// Runs a frame through the switch as if the guest at a port had sent it.
    pub fn send_as_guest(&self, ifindex: u32, frame: &[u8]) -> Result<(), Error> {
        self.object.run_marked(INJECT, frame, 0, ifindex)
    }

    /// The flows of each of these NICs that has any, for `import_flows` on another host.
    pub fn export_flows(&self, nics: &HashSet<u64>) -> Result<HashMap<u64, Vec<u8>>, Error> {
        self.flows.export(nics)
    }

    /// Returns false if they are from a build that keeps flows in another form.
    pub fn import_flows(&mut self, nic: u64, flows: &[u8]) -> Result<bool, Error> {
        self.object.load_program(IMPORT_FLOW)?;
        flow_export::import(&self.object, nic, flows)
    }

    /// For tests: it loads every program, whatever needs it.
    pub fn verify_all(mut self) -> Result<(), Error> {
        self.object.verify_all()
    }

    /// Like `verify_all`, and says how much of the kernel's limits each program uses.
    pub fn program_sizes(mut self) -> Result<Vec<ProgramSize>, Error> {
        self.object.program_sizes(OBJECT)
    }

    /// Runs a frame through `from_port`, and gives it as the program passed it on, if it did.
    pub fn test_run(&self, frame: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        Ok(if let TcVerdict::Sent(out) = self.test_run_at(Hook::FromPort, frame, None)? {
            Some(out)
        } else {
            None
        })
    }

    /// Runs a frame through a program as if it came from interface 1, or in a `tunnel` from a node and with a VNI.
    ///
    /// Flows and counters change, and only the copies for broadcasts and mirrors are sent.
    pub fn test_run_at(
        &self,
        hook: Hook,
        frame: &[u8],
        tunnel: Option<(IpAddr, u32)>,
    ) -> Result<TcVerdict, Error> {
        self.test_run_with(hook, frame, Arrival { tunnel, ..Arrival::default() })
    }

    /// The same for any way in which a frame can come.
    pub fn test_run_with(&self, hook: Hook, frame: &[u8], arrival: Arrival) -> Result<TcVerdict, Error> {
        self.object
            .run_in(hook.into(), frame, Some(bytemuck::cast_slice(&arrival.context())))
            .map(TcVerdict::of)
    }

    /// For tests: the actions of the one frame that has been run since the last call.
    pub fn take_actions(&self) -> Result<Vec<Action>, Error> {
        action::take_decisions(&self.object).map(|decisions| Action::all_of(&decisions))
    }

    /// Drops all cached actions, as any change to the tables does.
    pub fn invalidate_caches(&self) -> Result<(), Error> {
        self.object.invalidate_caches()
    }
}
