//! Tests the checks that involve several resources, and the allocation of addresses, MACs and VNIs.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::read::{self, Entry};
use southd_protocol::resources::Nic;

fn entry(value: Value) -> Entry {
    read::named(value, None).unwrap()
}

fn network(prefix: &str) -> Entry {
    entry(json!({"resourceRef": "/virtualNetworks/n", "properties": {
        "logicalNetwork": {"resourceRef": "/logicalNetworks/p"},
        "addressSpace": {"addressPrefixes": [prefix]},
        "subnets": [{"resourceId": "s", "properties": {"addressPrefix": prefix}}]}}))
}

/// A NIC. If `address` is empty, the allocator chooses one.
fn nic(id: &str, address: &str) -> Entry {
    entry(
        json!({"resourceRef": format!("/networkInterfaces/{id}"), "properties": {"ipConfigurations": [{"resourceId": "ip",
        "properties": {"privateIPAddress": address, "subnet": {"resourceRef": "/virtualNetworks/n/subnets/s"}}}]}}),
    )
}

fn validated(entries: Vec<Entry>) -> ValidatedGoal {
    let mut validated = ValidatedGoal::default();
    validated.replace(entries);
    validated
}

fn addresses(validated: &ValidatedGoal) -> Vec<String> {
    validated
        .goal()
        .all::<Nic>()
        .map(|(name, nic)| format!("{}={}", name.id, nic.ip_configurations[0].address.unwrap()))
        .collect()
}

fn refusals(validated: &ValidatedGoal) -> Vec<String> {
    validated
        .refused()
        .map(|(name, problems)| format!("{} {}", name.id, problems[0].code().unwrap()))
        .collect()
}

#[test]
fn two_nics_can_trade_addresses_in_one_change() {
    let mut validated = validated(vec![network("10.0.0.0/24"), nic("a", "10.0.0.4"), nic("b", "10.0.0.5")]);
    validated.amend(vec![nic("a", "10.0.0.5"), nic("b", "10.0.0.4")], &[]);
    assert_eq!(addresses(&validated), ["a=10.0.0.5", "b=10.0.0.4"]);
}

#[test]
fn a_newcomer_cannot_take_an_address_and_gets_it_once_it_is_free() {
    let mut validated = validated(vec![network("10.0.0.0/24"), nic("z", "10.0.0.4")]);
    validated.replace(vec![network("10.0.0.0/24"), nic("a", "10.0.0.4"), nic("z", "10.0.0.4")]);
    assert_eq!(
        (addresses(&validated), refusals(&validated)),
        (vec!["z=10.0.0.4".into()], vec!["a PrivateIPAddressInUse".into()])
    );
    validated.amend(Vec::new(), &["/networkInterfaces/z".parse().unwrap()]);
    assert_eq!((addresses(&validated), refusals(&validated)), (vec!["a=10.0.0.4".into()], vec![]));
}

#[test]
fn a_network_cannot_strand_its_nics_but_can_move_with_them() {
    let mut validated = validated(vec![network("10.0.0.0/24"), nic("a", "10.0.0.4")]);
    validated.amend(vec![network("10.9.0.0/24")], &[]);
    assert_eq!(refusals(&validated), ["n InUseSubnetCannotBeUpdated"]);
    validated.amend(vec![nic("a", "10.9.0.4")], &[]);
    assert_eq!((addresses(&validated), refusals(&validated)), (vec!["a=10.9.0.4".into()], vec![]));
}

#[test]
fn the_allocator_hands_out_each_usable_address_once_and_then_says_full() {
    let dynamic = (0..5).map(|number| nic(&number.to_string(), ""));
    let validated = validated(dynamic.chain([network("10.0.0.0/29"), nic("fixed", "10.0.0.3")]).collect());
    let given: BTreeSet<_> =
        addresses(&validated).iter().map(|pair| pair.rsplit('.').next().unwrap().to_owned()).collect();
    assert_eq!(Vec::from_iter(given), ["2", "3", "4", "5", "6"]);
    assert_eq!(refusals(&validated), ["4 SubnetIsFull"]);
}

#[test]
fn derived_values_depend_on_the_files_alone() {
    let all = || (0..12).map(|number| nic(&number.to_string(), "")).chain([network("10.0.0.0/28")]);
    let mut with_history = validated(all().skip(6).collect());
    with_history.replace(all().rev().collect());
    let written = |validated: &ValidatedGoal| {
        validated.goal().documents().map(|document| document.json.text()).collect::<Vec<_>>()
    };
    assert_eq!(written(&with_history), written(&validated(all().collect())));
    assert_eq!(addresses(&with_history).len(), 12);
}

/// Nodes of two releases read the same files during an upgrade, and must still agree.
#[test]
fn derived_values_never_change() {
    let (_, derived) = ValidatedGoal::default().replace(vec![network("10.0.0.0/24"), nic("a", "")]);
    assert_eq!(
        derived.iter().map(|derived| derived.value()).collect::<Vec<_>>(),
        ["4802761", "065345AC72D2", "10.0.0.216"]
    );
}

#[test]
fn a_nic_is_checked_again_when_its_network_comes_back() {
    let mut validated = validated(vec![network("10.0.0.0/24"), nic("a", "10.0.0.4")]);
    validated.amend(Vec::new(), &["/virtualNetworks/n".parse().unwrap()]);
    assert_eq!(refusals(&validated), ["a InvalidResourceReference"]);
    validated.amend(vec![network("10.9.0.0/24")], &[]);
    assert_eq!(
        (addresses(&validated), refusals(&validated)),
        (vec![], vec!["a PrivateIPAddressNotInSubnet".into()])
    );
    validated.amend(vec![network("10.0.0.0/24")], &[]);
    assert_eq!(addresses(&validated), ["a=10.0.0.4"]);
}
