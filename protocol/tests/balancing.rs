//! Tests the validation and allocation of load balancers, MUXes and public addresses.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::resources::{Mux, PublicIp};
use southd_protocol::{ResourceRef, channel, read, secrets};

const WEB: &str = "/loadBalancers/web";
const MUX: &str = "/loadBalancerMuxes/m1";
const NIC: &str = "/networkInterfaces/red-web1";
const RULE: &str = "/loadBalancingRules/0/properties";
const FRONTEND: &str = "/frontendIPConfigurations/0/properties";
const PEER: &str = "/routerConfiguration/peerRouterConfigurations/0";
const IP: &str = "/ipConfigurations/0/properties";

#[derive(Clone)]
struct Fabric(BTreeMap<String, Value>);

fn name(text: &str) -> ResourceRef {
    text.parse().unwrap()
}

fn link(reference: &str) -> Value {
    json!({"resourceRef": reference})
}

impl Fabric {
    fn new() -> Self {
        let all: Vec<Value> = serde_json::from_str(include_str!("../../examples/fabric.json")).unwrap();
        Self(
            all.into_iter()
                .map(|resource| (resource["resourceRef"].as_str().unwrap().into(), resource))
                .collect(),
        )
    }

    /// Sets properties of the object that `pointer` names in a resource, which is added if it is new.
    fn with(mut self, reference: &str, pointer: &str, properties: Value) -> Self {
        let resource = self
            .0
            .entry(reference.into())
            .or_insert_with(|| json!({"resourceRef": reference, "properties": {}}));
        let object = resource["properties"].pointer_mut(pointer).unwrap().as_object_mut().unwrap();
        object.extend(properties.as_object().unwrap().clone());
        self
    }

    /// Adds back ends of `WEB` at these addresses of 10.1.1.0/24.
    fn with_backends(self, hosts: impl IntoIterator<Item = u8>) -> Self {
        hosts.into_iter().fold(self, |fabric, host| {
            let (reference, ips) = (
                format!("/networkInterfaces/n{host}"),
                fabric.0[NIC]["properties"]["ipConfigurations"].clone(),
            );
            fabric.with(&reference, "", json!({"ipConfigurations": ips})).with(
                &reference,
                IP,
                json!({"privateIPAddress": format!("10.1.1.{host}")}),
            )
        })
    }

    fn validated(&self) -> ValidatedGoal {
        let mut validated = ValidatedGoal::default();
        validated.replace(self.0.values().map(|value| read::named(value.clone(), None).unwrap()).collect());
        validated
    }

    fn errors(&self) -> String {
        self.validated()
            .problems()
            .iter()
            .filter(|problem| problem.is_error())
            .map(|problem| format!("{problem}\n"))
            .collect()
    }
}

fn outlets(validated: &ValidatedGoal) -> BTreeSet<(String, String, u16)> {
    let lb_service = validated.goal().lb_service(&name(WEB));
    lb_service
        .outlets
        .iter()
        .map(|it| (it.backend.nic.id.to_string(), it.vip.address.to_string(), *it.ports.start()))
        .collect()
}

#[test]
fn each_mistake_is_refused_with_its_property_and_code() {
    let probe = |properties: Value| json!({"probes": [{"resourceId": "p", "properties": properties}]});
    let twin = json!({"inboundNatRules": Fabric::new().0[WEB]["properties"]["loadBalancingRules"]});
    let inside =
        |address| json!({"subnet": link("/virtualNetworks/red/subnets/web"), "privateIPAddress": address});
    let cases = [
        (
            WEB,
            "",
            json!({"frontendIPConfigurations": []}),
            "frontendIPConfigurations is an empty list, and needs at least one entry (InvalidFrontendIPCount)",
        ),
        (
            WEB,
            FRONTEND,
            json!({"publicIPAddress": link("/publicIPAddresses/p")}),
            "FrontendIPConfigHasBothSubnetAndPublicIP",
        ),
        (WEB, FRONTEND, json!({"subnet": null}), "FrontendIPConfigHasNoSubnetOrPublicIP"),
        (WEB, FRONTEND, json!({"privateIPAddress": "198.51.100.1"}), "PrivateIPAddressNotInSubnet"),
        (WEB, FRONTEND, json!({"privateIPAddress": "203.0.113.255"}), "FrontEndIpNotInVipPool"),
        (WEB, FRONTEND, json!({"privateIPAddress": "192.0.2.11"}), "192.0.2.11 is in use by /servers/h1"),
        (WEB, FRONTEND, json!({"privateIPAddress": "224.0.0.1"}), "InvalidIPAddress"),
        (WEB, FRONTEND, inside("10.1.1.99"), "OutboundNatRulesAreNotSupported"),
        (
            WEB,
            RULE,
            json!({"frontendPort": 65_536}),
            "frontendPort 65536 is not from 1 to 65535 (PortValueIsOutOfRange)",
        ),
        (WEB, RULE, json!({"frontendPort": null}), "frontendPort is missing"),
        (WEB, RULE, json!({"enableFloatingIP": true}), "BackendAndFrontendPortsAreDifferent"),
        (WEB, RULE, json!({"protocol": "dccp"}), "protocol \"dccp\" is not one of"),
        (WEB, RULE, json!({"protocol": "sctp"}), "backendPort must be the same as frontendPort for SCTP"),
        (WEB, RULE, json!({"idleTimeoutInMinutes": 31}), "idleTimeoutInMinutes 31"),
        (WEB, RULE, json!({"probe": link("/loadBalancers/web/probes/none")}), "probe.resourceRef names"),
        (
            WEB,
            RULE,
            json!({"backendAddressPool": link("/loadBalancers/other/backendAddressPools/web")}),
            "not a valid part",
        ),
        (WEB, "", twin, "RulesUseSameFrontendPort"),
        (WEB, "", probe(json!({"protocol": "Udp", "port": 1})), "InvalidProtocolForProbe"),
        (WEB, "", probe(json!({"protocol": "Http", "port": 1})), "ProbeRequestPathIsRequired"),
        (
            WEB,
            "",
            probe(json!({"protocol": "Tcp", "port": 1, "requestPath": "/"})),
            "ProbeRequestPathIsNotNull",
        ),
        (
            WEB,
            "",
            probe(json!({"protocol": "Tcp", "port": 1, "numberOfProbes": 1001})),
            "NumberOfProbesIsOutOfRange",
        ),
        (WEB, "", json!({"outboundPortsPerBackend": 40_000}), "outboundPortBlocks cannot be allocated"),
        (
            NIC,
            IP,
            json!({"loadBalancerBackendAddressPools": link("/loadBalancers/web/backendAddressPools/x")}),
            "which is missing",
        ),
        (
            NIC,
            IP,
            json!({"loadBalancerInboundNatRules": link("/loadBalancers/web/probes/x")}),
            "is not of the form",
        ),
        (NIC, IP, json!({"publicIPAddress": link("/publicIPAddresses/none")}), "which is missing"),
        (
            "/publicIPAddresses/p",
            "",
            json!({"ipAddress": "203.0.113.10"}),
            "is in use by /loadBalancers/web (PublicIPAddressInUse)",
        ),
        ("/publicIPAddresses/p", "", json!({"publicIPAllocationMethod": "Static"}), "PublicIPAddressMissing"),
        (
            "/publicIPAddresses/p",
            "",
            json!({"publicIPAddressVersion": "IPv6"}),
            "ipAddress cannot be allocated",
        ),
        ("/publicIPAddresses/p", "", json!({"ipAddress": "192.0.2.1"}), "FrontEndIpNotInVipPool"),
        (MUX, PEER, json!({"peerASN": 0}), "peerASN \"0\" is not a usable AS number"),
        (MUX, PEER, json!({"localIPAddress": "2001:db8::1"}), "localIPAddress must be"),
        (MUX, PEER, json!({"password": "hunter2".repeat(12)}), "password is longer than"),
        (MUX, PEER, json!({"password": ["hunter2"]}), "password is not text"),
    ];
    assert_eq!(Fabric::new().errors(), "");
    for (reference, pointer, properties, expected) in cases {
        let errors = Fabric::new().with(reference, pointer, properties).errors();
        assert!(errors.contains(expected) && !errors.contains("hunter2"), "{expected}: {errors}");
    }
}

#[test]
fn a_public_address_has_one_user() {
    let public = json!({"publicIPAddress": link("/publicIPAddresses/p")});
    let one = Fabric::new().with("/publicIPAddresses/p", "", json!({})).with(NIC, IP, public.clone());
    assert_eq!(one.errors(), "");
    assert!(one.with("/networkInterfaces/red-web2", IP, public).errors().contains("PublicIPAddressInUse"));
}

#[test]
fn public_addresses_come_from_the_vip_pools_until_those_are_used_up() {
    let fabric = (0..253)
        .fold(Fabric::new(), |fabric, n| fabric.with(&format!("/publicIPAddresses/{n}"), "", json!({})));
    let validated = fabric.validated();
    let given: BTreeSet<_> =
        validated.goal().all::<PublicIp>().map(|(_, public)| public.address.unwrap().to_string()).collect();
    // The manager has .1, and the load balancer .10.
    assert_eq!(given, (2..=254).filter(|host| *host != 10).map(|host| format!("203.0.113.{host}")).collect());
    assert_eq!(fabric.errors().lines().count(), 1);
}

#[test]
fn with_files_alone_neighbouring_back_ends_never_move_each_others_ports() {
    let all = outlets(&Fabric::new().with_backends(6..68).validated());
    assert_eq!(all.iter().map(|(.., first)| first).collect::<BTreeSet<_>>().len(), 64);
    for some in [vec![67], vec![6, 30, 31], (20..60).collect()] {
        assert!(outlets(&Fabric::new().with_backends(some).validated()).is_subset(&all));
    }
}

#[test]
fn a_stored_goal_keeps_its_blocks_and_gets_new_ones_when_their_size_rises() {
    let (mut validated, crowded) = (Fabric::new().validated(), Fabric::new().with_backends([68, 69, 132]));
    let amend = |validated: &mut ValidatedGoal, fabric: &Fabric, reference: &str| {
        validated.amend(vec![read::named(fabric.0[reference].clone(), None).unwrap()], &[]);
        outlets(validated)
    };
    let mut before = outlets(&validated);
    for reference in ["/networkInterfaces/n68", "/networkInterfaces/n69", NIC, "/networkInterfaces/n132", WEB]
    {
        let after = amend(&mut validated, &crowded, reference);
        assert!(before.is_subset(&after), "{reference}");
        before = after;
    }
    let resized =
        amend(&mut validated, &crowded.with(WEB, "", json!({"outboundPortsPerBackend": 10_000})), WEB);
    let firsts: BTreeSet<_> = resized.iter().map(|(.., first)| *first).collect();
    assert!(firsts.len() == 5 && firsts.iter().all(|first| first % 10_000 == 1024), "{resized:?}");
}

#[test]
fn lowering_the_size_of_blocks_moves_none_and_makes_room() {
    let (full, newcomer) = (Fabric::new().with_backends(6..68), Fabric::new().with_backends([99]));
    let entry = |value: &Value| read::named(value.clone(), None).unwrap();
    for (asked, size) in [(512, 504), (504, 504), (1000, 504), (500, 336), (17, 16)] {
        let mut validated = full.validated();
        let before = outlets(&validated);
        let lowered = full.clone().with(WEB, "", json!({"outboundPortsPerBackend": asked}));
        let changed = validated.amend(vec![entry(&lowered.0[WEB])], &[]);
        assert_eq!((changed.len(), &outlets(&validated)), (1, &before), "{asked}");
        assert_eq!(validated.amend(lowered.0.values().map(entry).collect(), &[]).len(), 0);

        validated.amend(vec![entry(&newcomer.0["/networkInterfaces/n99"])], &[]);
        let lb_service = validated.goal().lb_service(&name(WEB));
        let ports: BTreeSet<_> = lb_service.outlets.iter().flat_map(|snat| snat.ports.clone()).collect();
        assert!(before.is_subset(&outlets(&validated)) && ports.len() == 65 * size, "{asked}");

        // An older agent knows only this property.
        let sent: Value =
            channel::Down::put_line(validated.goal().document(&name(WEB)).unwrap()).parse().unwrap();
        assert_eq!(sent["resource"]["properties"]["outboundPortsPerBackend"], size);
    }
}

#[test]
fn the_size_that_a_client_read_and_sent_back_does_not_hold_up_a_change() {
    let mut validated = Fabric::new().with_backends(6..20).validated();
    for (asked, size) in [(512, 504), (300, 252), (1008, 1008), (2000, 2000), (1009, 1000), (997, 500)] {
        let stored = validated.goal().document(&name(WEB)).unwrap();
        let edited = stored.edited(|json| json["properties"]["outboundPortsPerBackend"] = json!(asked));
        validated.amend(vec![edited], &[]);
        let lb_service = validated.goal().lb_service(&name(WEB));
        assert_eq!(Vec::from_iter(lb_service.outlets.iter().map(|it| it.ports.len())), [size; 16], "{asked}");
    }
}

#[test]
fn a_peers_password_is_hidden_and_kept_and_its_asn_may_be_dotted() {
    let fabric = Fabric::new().with(MUX, PEER, json!({"password": " hunter2", "peerASN": "1.10"}));
    let validated = fabric.validated();
    let mux = validated.goal().get::<Mux>(&name(MUX)).unwrap();
    assert_eq!(
        (mux.peers[0].asn.0, mux.peers[0].password.as_ref().unwrap().0.as_str()),
        (65_546, " hunter2")
    );
    let (kind, mut shown) = (name(MUX).kind, fabric.0[MUX].clone());
    secrets::redact(kind, &mut shown);
    assert!(!format!("{shown} {mux:?}").contains("hunter2"));
    secrets::carry_over(kind, &fabric.0[MUX], &mut shown);
    assert_eq!(shown, fabric.0[MUX]);
}

#[test]
fn rules_past_the_limit_of_endpoints_are_left_out_and_reported() {
    let rule = |port: u16| {
        let mut rule = Fabric::new().0[WEB]["properties"]["loadBalancingRules"][0].clone();
        (rule["resourceId"], rule["properties"]["frontendPort"]) = (json!(port), json!(port));
        rule
    };
    let rules =
        json!({"loadBalancingRules": (1..=1100).map(rule).collect::<Value>(), "outboundNatRules": null});
    let validated = Fabric::new().with_backends(6..=253).with(WEB, "", rules).validated();
    let lb_service = validated.goal().lb_service(&name(WEB));
    assert_eq!((lb_service.services.len(), lb_service.gaps.len()), (262_144 / 251, 1));
}

#[test]
fn what_cannot_be_told_apart_is_reported() {
    let mut fabric = Fabric::new();
    let lists = [
        (NIC, "ipConfigurations", "privateIPAddress", json!("10.1.1.9")),
        (WEB, "loadBalancingRules", "frontendPort", json!(81)),
    ];
    for (reference, list, property, value) in lists {
        let list = fabric.0.get_mut(reference).unwrap()["properties"][list].as_array_mut().unwrap();
        let twin = list.push_mut(list[0].clone());
        (twin["resourceId"], twin["properties"][property]) = (json!("twin"), value);
    }
    let validated = fabric.validated();
    let lb_service = validated.goal().lb_service(&name(WEB));
    assert_eq!((lb_service.services[0].backends.len(), lb_service.outlets.len()), (2, 3));
    assert!(lb_service.gaps[0].starts_with("10.1.1.9 of"));
    assert!(
        validated
            .problems()
            .iter()
            .any(|problem| problem.property == "loadBalancingRules[\"twin\"].backendPort")
    );
}

#[test]
fn the_zeros_that_powershell_writes_count_as_absent() {
    let mut fabric = Fabric::new().with(WEB, RULE, json!({"idleTimeoutInMinutes": 0, "backendPort": 0}));
    fabric
        .0
        .values_mut()
        .for_each(|resource| resource["InstanceId"] = json!("00000000-0000-0000-0000-000000000000"));
    assert_eq!(fabric.errors(), "");
}
