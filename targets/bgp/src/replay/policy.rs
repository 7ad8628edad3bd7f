//! Tests of import and export policy.

use std::net::IpAddr;

use ipnet::IpNet;

use super::messages::*;
use super::script::{LOCAL, Script, usual_open};
use crate::Change::{
    self, AddCommunities, ClearCommunities, Med, Preference, Prepend, RemoveCommunities, Weight,
};
use crate::Criterion::{self, Asns, Community, NotWithin, Within};
use crate::error::Error;
use crate::rib::{Path, Snapshot};
use crate::wire::{Encoding, Update};
use crate::{Desired, Policy, Route, Rule, State};

const ALL: [&str; 4] = ["10.1.0.0/16", "10.1.2.0/24", "10.2.0.0/16", "2001:db8::/32"];
const OWN_HOP: &[u8] = &[0x40, 3, 4, 10, 0, 0, 2];

fn nets<T: FromIterator<IpNet>>(prefixes: &[&str]) -> T {
    prefixes.iter().map(|prefix| prefix.parse().unwrap()).collect()
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn rule(accepts: Option<bool>, criteria: &[Criterion], changes: &[Change]) -> Rule {
    Rule { accepts, criteria: criteria.into(), changes: changes.into() }
}

fn always(changes: &[Change]) -> Policy {
    Policy(vec![rule(None, &[], changes)])
}

fn communities(values: &[u32]) -> Vec<u8> {
    attribute(0xc0, 8, &values.iter().flat_map(|value| value.to_be_bytes()).collect::<Vec<_>>())
}

/// A session that has received `ALL`. Only the third prefix has a second AS, a MED and communities.
fn importing(import: Policy) -> Script {
    let mut script = Script::new(|_, config| config.import = import).opened(&usual_open());
    let med = attribute(0x80, 4, &[0, 0, 0, 7]);
    let third =
        update(&[], &[ORIGIN, &as_path(&[65000, 70000]), NEXT_HOP, &med, &communities(&[1, 2])], &ALL[2..3]);
    script.receive(&[announce(&ALL[..2]), third, announce(&ALL[3..])].concat());
    script
}

fn exporting(export: Policy, prefixes: &[&str]) -> Script {
    Script::new(|own, config| (own.announce, config.export) = (nets(prefixes), export)).opened(&usual_open())
}

/// What was announced since the last call, by prefix.
fn told(script: &mut Script, has_wide_asns: bool) -> Vec<(String, Path)> {
    let mut routes = Vec::new();
    for message in script.sent() {
        let update = Update::read(&message[19..], Encoding { has_wide_asns, is_internal: false }).unwrap();
        assert!(message.len() <= 4096 && update.fault.is_none(), "{update:?}");
        for (path, prefixes) in update.announced {
            routes.extend(prefixes.iter().map(|prefix| (prefix.to_string(), path.clone())));
        }
    }
    routes.sort();
    routes
}

fn exported(policy: Policy) -> Vec<String> {
    told(&mut exporting(policy, &ALL), true).into_iter().map(|(prefix, _)| prefix).collect()
}

fn picked(indices: &[usize]) -> Vec<&str> {
    indices.iter().map(|index| ALL[*index]).collect()
}

#[test]
fn each_criterion_picks_its_routes_in_both_directions() {
    let cases: [(&[Criterion], &[usize], &[usize]); 14] = [
        (&[], &[0, 1, 2, 3], &[0, 1, 2, 3]),
        (&[Within(nets(&["10.1.0.0/16", "2001::/16"]))], &[0, 1, 3], &[0, 1, 3]),
        (&[Within(nets(&["10.1.0.0/17"]))], &[1], &[1]),
        (&[Within(nets(&["0.0.0.0/0"]))], &[0, 1, 2], &[0, 1, 2]),
        (&[NotWithin(nets(&["10.1.2.0/24", "::/0"]))], &[0, 2], &[0, 2]),
        (&[Within(nets(&["10.1.0.0/16"])), NotWithin(nets(&["10.1.2.0/24"]))], &[0], &[0]),
        (&[Criterion::NextHop(vec![address("10.0.0.1"), address("fd00::2")])], &[0, 1, 2], &[3]),
        (&[Criterion::NextHop(vec![LOCAL, address("fd00::1")])], &[3], &[0, 1, 2]),
        (&[Asns(65000..=65000)], &[0, 1, 2, 3], &[]),
        (&[Asns(65001..=70000)], &[2], &[0, 1, 2, 3]),
        (&[Asns(65002..=69999)], &[], &[]),
        (&[Community(vec![2, 3])], &[2], &[]),
        (&[Community(vec![3])], &[], &[]),
        (&[Community(vec![3, 9])], &[1], &[1]),
    ];
    // Our own routes have a community only if an earlier rule gives them one.
    let mark = rule(None, &[Within(nets(&ALL[1..2]))], &[AddCommunities(vec![9])]);
    for (criteria, inbound, outbound) in cases {
        let policy = Policy(vec![mark.clone(), rule(Some(true), criteria, &[])]);
        assert_eq!(importing(policy.clone()).prefixes(), picked(inbound), "{criteria:?}");
        assert_eq!(exported(policy), picked(outbound), "{criteria:?}");
    }
}

#[test]
fn the_first_verdict_holds_and_the_rest_pass_only_if_no_rule_accepts() {
    let on = |accepts, prefix| rule(accepts, &[Within(nets(&[prefix]))], &[]);
    let cases: [(Vec<Rule>, &[usize]); 5] = [
        (vec![], &[0, 1, 2, 3]),
        (vec![on(None, ALL[0]), on(Some(false), ALL[1])], &[0, 2, 3]),
        (vec![on(Some(false), ALL[1]), on(Some(true), ALL[0])], &[0]),
        (vec![on(Some(true), ALL[1]), on(Some(false), ALL[0])], &[1]),
        (vec![on(None, ALL[2]), on(Some(true), ALL[3])], &[3]),
    ];
    for (rules, passing) in cases {
        assert_eq!(importing(Policy(rules.clone())).prefixes(), picked(passing), "{rules:?}");
        assert_eq!(exported(Policy(rules.clone())), picked(passing), "{rules:?}");
    }
    let ended = Policy(vec![rule(Some(true), &[], &[Med(Some(1))]), rule(None, &[], &[Med(Some(2))])]);
    assert_eq!(importing(ended).routes()[0].med, Some(1));
}

#[test]
fn each_change_is_made_on_import() {
    type Edit = fn(&mut Route);
    let cases: [(Change, Edit); 10] = [
        (Prepend(vec![5, 0, 6]), |it| it.as_path = vec![5, 6, 65000, 70000]),
        (AddCommunities(vec![2, 3, 3]), |it| it.communities = vec![1, 2, 3]),
        (RemoveCommunities(vec![1, 9]), |it| it.communities = vec![2]),
        (ClearCommunities, |it| it.communities.clear()),
        (Med(Some(8)), |it| it.med = Some(8)),
        (Med(None), |it| it.med = None),
        (Weight(4), |it| it.weight = 4),
        (Preference(200), |it| it.local_preference = Some(200)),
        (Change::NextHop(address("10.0.0.9")), |it| it.next_hop = Some(address("10.0.0.9"))),
        (Change::NextHop(address("fd00::9")), |_| {}),
    ];
    for (change, edit) in cases {
        let mut expected = importing(Policy::default()).routes().remove(2);
        edit(&mut expected);
        assert_eq!(importing(always(std::slice::from_ref(&change))).routes()[2], expected, "{change:?}");
    }
    let routes = importing(always(&[Change::NextHop(address("fd00::9"))])).routes();
    assert_eq!(routes[3].next_hop, Some(address("fd00::9")));
}

#[test]
fn each_change_is_made_on_export() {
    let (path, med) = (as_path(&[65001]), |value| attribute(0x80, 4, &[0, 0, 0, value]));
    let unchanged = [&path, OWN_HOP, &med(7)].concat();
    let cases: [(&[Change], Vec<u8>); 10] = [
        (&[], unchanged.clone()),
        (&[Prepend(vec![5, 6]), Prepend(vec![4])], [&as_path(&[65001, 4, 5, 6]), OWN_HOP, &med(7)].concat()),
        (
            &[AddCommunities(vec![1, 2]), AddCommunities(vec![2])],
            [&unchanged[..], &communities(&[1, 2])].concat(),
        ),
        (
            &[AddCommunities(vec![1, 2]), RemoveCommunities(vec![1])],
            [&unchanged[..], &communities(&[2])].concat(),
        ),
        (&[AddCommunities(vec![1, 2]), ClearCommunities], unchanged.clone()),
        (&[Med(Some(8))], [&path, OWN_HOP, &med(8)].concat()),
        (&[Med(None)], [&path, OWN_HOP].concat()),
        (&[Weight(4), Preference(200)], unchanged.clone()),
        (&[Change::NextHop(address("10.0.0.9"))], [&path[..], &[0x40, 3, 4, 10, 0, 0, 9], &med(7)].concat()),
        (&[Change::NextHop(address("fd00::9"))], unchanged.clone()),
    ];
    for (changes, attributes) in cases {
        let script = Script::new(|own, config| {
            (own.announce, own.med, config.export) = (nets(&ALL[..1]), Some(7), always(changes));
        });
        let first = script.opened(&usual_open()).sent().remove(0);
        assert_eq!(first, update(&[], &[ORIGIN, &attributes], &ALL[..1]), "{changes:?}");
    }
}

#[test]
fn an_internal_peer_is_sent_the_preference_and_not_our_own_asn() {
    let rules = vec![
        rule(Some(false), &[Asns(1..=u32::MAX)], &[]),
        rule(None, &[], &[Preference(200), Prepend(vec![5, 6])]),
    ];
    let script = Script::new(|own, config| {
        (own.asn, own.announce, config.export) = (65000, nets(&ALL[..1]), Policy(rules));
    });
    let expected = update(&[], &[ORIGIN, &as_path(&[5, 6]), OWN_HOP, &[0x40, 5, 4, 0, 0, 0, 200]], &ALL[..1]);
    assert_eq!(script.opened(&usual_open()).sent()[0], expected);
}

#[test]
fn the_other_familys_next_hop_is_the_policys_then_the_peers_then_the_speakers() {
    let mut script = Script::new(|own, _| (own.announce, own.next_hops) = (nets(&ALL[2..]), Vec::new()))
        .opened(&usual_open());
    let news =
        |script: &mut Script| told(script, true).iter().map(|(_, path)| path.next_hop).collect::<Vec<_>>();
    assert_eq!((news(&mut script), script.summary().ipv6), (vec![LOCAL], false));
    script.change(|_, config| config.export = always(&[Change::NextHop(address("fd00::7"))]));
    assert_eq!((news(&mut script), script.summary().ipv6), (vec![address("fd00::7")], true));
    script.change(|own, config| {
        (own.next_hops, config.other_next_hop) = (vec![address("fd00::5")], Some(address("fd00::6")));
    });
    assert!(script.sent().is_empty());
    script.change(|_, config| config.export = Policy::default());
    assert_eq!(news(&mut script), [address("fd00::6")]);
    script.change(|_, config| config.other_next_hop = Some(address("10.0.0.6")));
    assert_eq!(news(&mut script), [address("fd00::5")]);
}

#[test]
fn a_new_import_policy_judges_the_routes_as_they_came_even_if_they_are_stale() {
    let original = importing(Policy::default()).routes();
    let mut script = importing(Policy(vec![rule(Some(true), &[Community(vec![1])], &[ClearCommunities])]));
    script.sent();
    assert_eq!((script.routes().len(), script.summary().received), (1, 4));
    script.change(|_, config| config.import = Policy::default());
    assert_eq!(
        (script.routes(), script.sent().len(), script.summary().state),
        (original, 0, State::Established)
    );
    script.fail(Error::Closed);
    script.change(|_, config| config.import = Policy(vec![rule(Some(true), &[Community(vec![1])], &[])]));
    assert_eq!(script.prefixes(), ["10.2.0.0/16 stale"]);
}

#[test]
fn a_new_export_policy_or_med_sends_only_the_difference() {
    let mut script = exporting(Policy::default(), &ALL[..3]);
    script.sent();
    let rules = vec![
        rule(Some(false), &[Within(nets(&ALL[1..2]))], &[]),
        rule(None, &[Within(nets(&ALL[2..3]))], &[Med(Some(8))]),
        rule(None, &[], &[Weight(1), Preference(1)]),
    ];
    let with_med = |med, prefixes| {
        update(&[], &[ORIGIN, &as_path(&[65001]), OWN_HOP, &[0x80, 4, 4, 0, 0, 0, med]], prefixes)
    };
    script.change(|_, config| config.export = Policy(rules));
    assert_eq!(script.sent(), [update(&ALL[1..2], &[], &[]), with_med(8, &ALL[2..3])]);
    script.change(|own, _| own.med = Some(9));
    assert_eq!(script.sent(), [with_med(9, &ALL[..1])]);
    assert_eq!(script.summary().announced, 2);
}

#[test]
fn attributes_of_any_length_are_sent_whole_or_the_route_is_named() {
    for has_wide_asns in [true, false] {
        let capabilities = [IPV4, IPV6, &wide(65000)];
        let script = Script::new(|own, _| own.announce = nets(&ALL));
        let mut script = script.opened(&open(65000, 30, 1, &capabilities[..2 + usize::from(has_wide_asns)]));
        script.sent();
        let (mut longest, mut refused) = (0, 0);
        for count in (1..140).chain(250..260).chain(390..410).chain(490..510).chain([20_000]) {
            let values: Vec<u32> = (70_000..70_000 + count).collect();
            let changes =
                [Prepend(values.clone()), AddCommunities(values.iter().copied().take(600).collect())];
            script.change(|_, config| config.export = always(&changes));
            let (routes, problems) =
                (told(&mut script, has_wide_asns), script.peer.problems().collect::<String>());
            assert_eq!(script.summary().announced, routes.len());
            for prefix in ALL {
                assert_ne!(
                    routes.iter().any(|(it, _)| it == prefix),
                    problems.contains(prefix),
                    "{problems}"
                );
            }
            for (_, path) in &routes {
                assert!(path.as_path.asns().skip(1).eq(values.iter().copied()) && path.communities == values);
                longest = count;
            }
            refused += ALL.len() - routes.len();
        }
        assert!(longest > if has_wide_asns { 500 } else { 400 } && refused > 4, "{longest} {refused}");
        script.change(|_, config| config.export = Policy::default());
        assert_eq!((script.summary().announced, script.peer.problems().count()), (4, 0));
    }
}

#[test]
fn a_next_hop_that_the_peer_would_refuse_is_named_and_not_sent() {
    let mut script = exporting(always(&[Change::NextHop(address("224.0.0.1"))]), &ALL[2..]);
    assert_eq!(told(&mut script, true).len(), 1);
    assert!(
        script
            .peer
            .problems()
            .eq(["the peer 10.0.0.1 is not told of 10.2.0.0/16: the next hop is not a unicast address"])
    );
}

#[test]
fn weight_beats_preference_and_only_a_resolvable_next_hop_wins() {
    let learned = [(1, Weight(1)), (3, Preference(900))].map(|(host, change)| {
        let hop = IpAddr::from([10, 0, host, 1]);
        let mut script = Script::new(|_, config| {
            (config.address, config.import) = (hop, always(&[change, Change::NextHop(hop)]))
        });
        script = script.opened(&usual_open());
        script.receive(&announce(&[ALL[2], ALL[0]]));
        script.peer.learned()
    });
    let mut snapshot = Snapshot { own: Default::default(), learned: learned.into() };
    for (resolvable, winner) in
        [("10.0.0.0/16", Some("10.0.1.1")), ("10.0.3.0/24", Some("10.0.3.1")), ("10.0.0.0/24", None)]
    {
        snapshot.own = std::sync::Arc::new(
            Desired { resolvable: Some(nets(&[resolvable])), ..Default::default() }.into(),
        );
        let expected = winner
            .into_iter()
            .flat_map(|peer| [ALL[0], ALL[2]].map(|it| (it.to_owned(), Some(address(peer)))));
        assert!(
            snapshot.best().iter().map(|it| (it.prefix.to_string(), it.peer)).eq(expected),
            "{resolvable}"
        );
        assert!(snapshot.routes().into_iter().filter(|route| route.is_best).eq(snapshot.best()));
    }
}
