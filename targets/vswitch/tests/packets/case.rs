//! One row of a table of packet tests, and the tests that run all tables in both families.

use std::collections::BTreeSet;
use std::net::IpAddr;

use southd_vswitch::{DropReason, Hook};
use strum::IntoEnumIterator;

use crate::rig::{Input, Output, Rig};
use crate::site::{FAMILIES, Family, Site, vni};
use crate::{nat_cases, port_cases, routing_cases, tunnel_cases};
use southd_lab::packets::ETHERNET;

/// What VXLAN adds to a frame in IPv4 and in IPv6.
const VXLAN_OVERHEADS: [usize; 2] = [50, 70];

pub struct Case {
    name: &'static str,
    change: fn(&mut Site),
    /// The frames that come first.
    history: Vec<Input>,
    input: Input,
    /// The actions that are executed, with `; ` between them.
    actions: String,
    output: Output,
    /// The counters that rise, such as `web.out db.in db.in:AclRule`. One that rises by more than 1 has `=` and that number.
    counted: &'static str,
    is_cached: bool,
}

pub fn case(name: &'static str, input: Input) -> Case {
    let (history, actions) = Default::default();
    Case {
        name,
        change: |_| (),
        history,
        input,
        actions,
        output: Output::Nothing,
        counted: "",
        is_cached: false,
    }
}

impl Case {
    pub fn given(self, change: fn(&mut Site)) -> Self {
        Self { change, ..self }
    }

    pub fn after(self, history: impl IntoIterator<Item = Input>) -> Self {
        Self { history: history.into_iter().collect(), ..self }
    }

    pub fn acts(self, actions: impl Into<String>) -> Self {
        Self { actions: actions.into(), ..self }
    }

    pub fn yields(self, output: Output) -> Self {
        Self { output, ..self }
    }

    pub fn sends(self, frame: impl Into<Vec<u8>>) -> Self {
        self.yields(Output::Frame(frame.into()))
    }

    pub fn tunnels(self, host: IpAddr, subnet: u8, frame: impl Into<Vec<u8>>) -> Self {
        self.yields(Output::Tunnel { host, vni: vni(subnet), is_nvgre: false, tos: 0, frame: frame.into() })
    }

    pub fn counts(self, counted: &'static str) -> Self {
        Self { counted, ..self }
    }

    /// Says that the same packet again gets the same result from the flow's cache.
    pub fn cached(self) -> Self {
        Self { is_cached: true, ..self }
    }

    /// Runs the input once. Returns what differs from the expected result, and whether all actions were cached.
    fn run(&self, rig: &Rig) -> (Vec<String>, bool) {
        let before = rig.counters();
        let (output, actions) = rig.run_with_actions(&self.input);
        let risen =
            rig.counters().into_iter().map(|(name, count)| (count - before.get(&name).unwrap_or(&0), name));
        let mut lengths = vec![self.input.frame.len()];
        if self.input.hook == Hook::FromUplink {
            lengths.extend(VXLAN_OVERHEADS.map(|bytes| self.input.frame.len().saturating_sub(bytes)));
        }
        if let Output::Frame(frame) | Output::Tunnel { frame, .. } = &self.output {
            lengths.push(frame.len());
        }
        // Bytes are right if they are those of the input or the output. Meters leave out the Ethernet header.
        let is_length = |bytes: u64, less: usize| lengths.contains(&(bytes as usize + less));
        let counted = risen.filter_map(|(by, name)| match by {
            0 => None,
            _ if name.ends_with(" bytes") && (is_length(by, 0) || self.input.arrival.gso_size > 0) => None,
            _ if name.ends_with("billed") && is_length(by, ETHERNET) => Some(name),
            1 => Some(name),
            _ => Some(format!("{name}={by}")),
        });
        let (counted, expected): (BTreeSet<_>, BTreeSet<_>) =
            (counted.collect(), self.counted.split_whitespace().map(String::from).collect());
        let acted = Vec::from_iter(actions.iter().map(ToString::to_string)).join("; ");
        let differences = [
            (acted != self.actions).then(|| format!("the actions are {acted:?}, not {:?}", self.actions)),
            (output != self.output).then(|| format!("the output is {output:02x?}, not {:02x?}", self.output)),
            (counted != expected).then(|| format!("it counts {counted:?}, not {expected:?}")),
        ];
        (differences.into_iter().flatten().collect(), actions.iter().all(|action| action.is_cached()))
    }

    fn check(&self, rig: &mut Rig) -> Vec<String> {
        let mut site = Site::default();
        (self.change)(&mut site);
        rig.apply(site);
        rig.forget_connections();
        self.history.iter().for_each(|input| drop(rig.run(input)));
        let (mut differences, _) = self.run(rig);
        if differences.is_empty() && self.is_cached {
            // An internal VIP's action is cached from the second packet on, and only within one second.
            let repeats = Vec::from_iter((0..3).map(|_| self.run(rig)));
            differences.extend(
                (!repeats.iter().any(|(_, is_cached)| *is_cached)).then(|| "it is not cached".into()),
            );
            differences.extend(
                repeats.into_iter().flat_map(|(found, _)| found).map(|it| format!("when repeated, {it}")),
            );
        }
        differences
    }
}

fn all(family: Family) -> impl Iterator<Item = Case> {
    [port_cases::all, routing_cases::all, nat_cases::all, tunnel_cases::all]
        .into_iter()
        .flat_map(move |table| table(family))
}

#[test]
fn each_packet_of_the_tables_gets_its_actions_its_bytes_and_its_counts() {
    let (mut rig, mut failures) = (Rig::new(Site::default()), Vec::new());
    for (family, case) in FAMILIES.into_iter().flat_map(|family| all(family).map(move |case| (family, case)))
    {
        failures
            .extend(case.check(&mut rig).into_iter().map(|it| format!("{}, in {family:?}: {it}", case.name)));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn the_tables_have_every_drop_reason_in_both_families() {
    for family in FAMILIES {
        let counted: Vec<_> = all(family).flat_map(|case| case.counted.split([' ', ':', '='])).collect();
        let missing = Vec::from_iter(DropReason::iter().filter(|reason| !counted.contains(&reason.into())));
        assert_eq!(missing, [], "in {family:?}");
    }
}
