//! Tests of hosts under a controller: a change goes from the REST API to the kernel, and its status comes back.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

/// Two hosts that follow a controller, which must learn their addresses and where `web` and `db` are.
pub struct ControllerLab {
    pub lab: Lab,
    pub router: Namespace,
    pub controller: Controller,
    pub goal: Goal,
    pub hosts: [Host; 2],
    pub web: Vm,
    pub db: Vm,
}

impl ControllerLab {
    pub fn new() -> Self {
        let lab = Lab::new();
        let router = lab.router("router", &["192.0.2.1/24"]);
        let controller = Controller::new(&router, "192.0.2.1");
        let mut goal = Goal::of_hosts(&[&[], &[], &[]]);
        goal.network("red", 5000, &["10.1.1.0/24"]).nic("web", "", "red", &["10.1.1.4"]).nic(
            "db",
            "",
            "red",
            &["10.1.1.5"],
        );
        goal.acl("db", "Deny", &["open 100 Inbound Allow All * * 80"]).attach_acl("db", "db");
        goal.acl("web", "Deny", &[""; 0]).attach_acl("web", "web");
        controller.apply(&lab.write("goal.json", goal.to_json())).stdout();
        let hosts = [1, 2].map(|number| join(&router, &controller, number));
        let [web, db] = [("web", &hosts[0]), ("db", &hosts[1])].map(|(nic, host)| {
            let (mac, addresses) = goal.guest(nic);
            let vm = Vm::new(&lab, nic, mac, &addresses);
            vm.plug_into(host, Attachment::Veth, |port| host.attach(nic, port));
            vm
        });
        db.serve(80);
        controller.settle(&[WEB, DB]);
        Self { lab, router, controller, goal, hosts, web, db }
    }

    fn apply(&self) {
        self.controller.apply(&self.lab.write("goal.json", self.goal.to_json())).stdout();
    }
}

const WEB: &str = "/networkInterfaces/web";
const DB: &str = "/networkInterfaces/db";

fn join(router: &Namespace, controller: &Controller, number: u8) -> Host {
    let host = Host::new(&router.lab, &format!("h{number}"), &format!("h{number}"));
    host.plug("uplink", router, &[&format!("192.0.2.1{number}/24")]);
    host.follow(controller);
    host
}

#[test]
fn a_change_through_the_api_reaches_the_kernel_and_its_state_comes_back() {
    let mut lab = ControllerLab::new();
    let stream = lab.web.connect("10.1.1.5:80");
    let h1 = lab.controller.get("/servers/h1");
    assert_eq!(
        h1["properties"]["networkInterfaces"][0]["properties"]["ipConfiguration"][0]["ipAddress"],
        "192.0.2.11"
    );
    assert_eq!(lab.controller.get(DB)["properties"]["server"]["resourceRef"], "/servers/h2");

    // The file still names no address and no server, and what was learned stays.
    lab.goal.acl("db", "Permit", &["no 100 Inbound Deny TCP * * 80"]);
    lab.apply();
    lab.controller.settle(&["/accessControlLists/db"]);
    lab.hosts[1].drops(DB, "DropAclRuleIn").stream(&stream);
    lab.web.udp_echo("10.1.1.5:80", 10, TIMEOUT).unwrap();
    eventually("the hit is shown", || {
        Status::of_resource(lab.controller.get("/accessControlLists/db")).counter("db", "RuleHits/no") == 1
    });

    assert_eq!(lab.controller.delete(DB).0, 200);
    lab.controller.settle(&["h1"]);
    lab.hosts[0].drops(WEB, "DropNoNeighbourOut").datagram(&lab.web, "10.1.1.5:80", 10);
    assert!(lab.hosts[1].status().says("h2", &["PortBlocked"]));
    let saved = fs::read_to_string(lab.hosts[0].directory("state").join("goal.jsonl")).unwrap();
    assert!(
        !saved.contains("/servers/h3") && !saved.contains("\"open\""),
        "h1 was sent what it does not need"
    );
}

#[test]
fn forwarding_outlives_the_controller_and_each_side_says_who_is_away() {
    let lab = ControllerLab::new();
    let ([h1, h2], controller) = (&lab.hosts, &lab.controller);
    let numbered = NumberedDatagrams::start(&lab.web, "10.1.1.5:80");
    h2.stop(Signal::SIGKILL);
    for name in ["h2", "h3", DB, "red"] {
        eventually(name, || controller.status().says(name, &["HostNotConnectedToController"]));
    }
    assert_eq!(
        controller.get("/virtualNetworks/red")["properties"]["configurationState"]["hostErrors"][0]["id"],
        controller.get("/servers/h2")["instanceId"]
    );

    // A stopped process still has open connections, and swallows all that is sent.
    controller.signal(Signal::SIGSTOP);
    h2.start();
    eventually("h2 uses its saved goal", || h2.status().state(DB) == "Success");
    eventually("h1 notices", || {
        h1.status().says("h1", &["HostNotConnectedToController", "not answered", "stays in force"])
    });

    controller.stop(Signal::SIGKILL);
    controller.start(&[]);
    controller.settle(&["h1", "h2", WEB, DB, "red"]);
    let (sent, lost) = numbered.finish();
    assert!(sent > 100 && lost == 0, "{lost} of {sent} were lost");
}

#[test]
fn an_old_copy_of_the_store_is_followed_only_under_a_new_identity() {
    let mut lab = ControllerLab::new();
    let (store, copy) = (lab.lab.path("store/store.redb"), lab.lab.path("copy"));
    lab.controller.stop(Signal::SIGTERM);
    fs::copy(&store, &copy).unwrap();
    lab.controller.start(&[]);
    lab.goal.acl("db", "Deny", &[""; 0]);
    lab.apply();
    lab.controller.settle(&["h2", "/accessControlLists/db"]);

    let (controller, h2) = (&lab.controller, &lab.hosts[1]);
    controller.stop(Signal::SIGTERM);
    fs::copy(&copy, &store).unwrap();
    controller.start(&[]);
    eventually("h2 refuses", || h2.status().says("h2", &["is older than", "new identity"]));
    h2.drops(DB, "DropAclDefaultIn").connection(&lab.web, "10.1.1.5:80");

    controller.stop(Signal::SIGTERM);
    controller.start(&["--restored"]);
    controller.settle(&["h1", "h2"]);
    lab.web.connect("10.1.1.5:80");

    controller.stop(Signal::SIGTERM);
    fs::remove_file(&store).unwrap();
    controller.start(&[]);
    eventually("an empty store sweeps nothing", || h2.status().says("h2", &["there is no /servers/h2"]));
    lab.web.connect("10.1.1.5:80");
}

#[test]
fn a_nic_follows_its_port_to_a_new_host_and_its_connections_go_on() {
    let lab = ControllerLab::new();
    let h3 = join(&lab.router, &lab.controller, 3);
    let stream = lab.web.connect("10.1.1.5:80");
    lab.hosts[1].ip(&format!("link set db netns {}", h3.name));
    h3.ip("link set db up");
    assert!(stream.echoes(1000));
    assert_eq!(lab.controller.get(DB)["properties"]["server"]["resourceRef"], "/servers/h3");
    lab.db.serve(22);
    h3.drops(DB, "DropAclDefaultIn").connection(&lab.web, "10.1.1.5:22");

    // A second port does not take a NIC from the host where it is running.
    lab.hosts[0].wire("rival", &lab.router, "rival");
    lab.hosts[0].attach("db", "rival");
    eventually("it is reported", || {
        lab.controller.status().says(DB, &["its port on /servers/h1 is not used"])
    });
    assert!(stream.echoes(1000));
}

#[test]
fn the_api_puts_gets_and_deletes_and_refuses_with_the_specifications_codes() {
    let lab = Lab::new();
    let controller = Controller::new(&lab.namespace("controller"), "127.0.0.1");
    let mut goal = HostLab::two_host_goal();
    controller.apply(&lab.write("goal.json", goal.to_json())).stdout();
    let code = |(status, body): (u16, serde_json::Value)| {
        format!("{status} {}", body["error"]["code"].as_str().unwrap_or_default())
    };

    let mut nic = goal.0[WEB].clone();
    assert_eq!(code(controller.put("/networkInterfaces/twin", &nic)), "400 PrivateIPAddressInUse");
    nic["properties"]["privateMacAddress"].take();
    nic["properties"]["ipConfigurations"] =
        json!([{"resourceId": "a", "properties": {"subnet": goal::link("/virtualNetworks/red/subnets/0")}}]);
    let (status, created) = controller.put("/networkInterfaces/New%20One", &nic);
    assert_eq!((status, &created["resourceRef"]), (201, &json!("/networkInterfaces/New One")));
    assert!(
        created["properties"]["ipConfigurations"][0]["properties"]["privateIPAddress"]
            .as_str()
            .unwrap()
            .starts_with("10.1.1.")
    );
    // Neither the same request nor what was read changes anything.
    for again in [&nic, &created] {
        let (status, body) = controller.put("/networkInterfaces/New%20One", again);
        assert_eq!((status, &body["etag"]), (200, &created["etag"]));
    }
    let curl = |path, arguments: &[&str]| controller.curl("operator", path, arguments);
    assert_eq!(
        curl("/Networking/V4/NETWORKINTERFACES/new%20one/", &[]).1["instanceId"],
        created["instanceId"]
    );
    assert_eq!(curl("/networking/v1/networkInterfaces", &[]).1["value"].as_array().unwrap().len(), 5);

    for (answer, expected) in [
        (curl("/networking/v1/servers/h1", &["-X", "PUT", "-d", "{"]), "400 InvalidJson"),
        (
            curl("/networking/v1/servers/h1", &["-X", "PUT", "-d", "{}", "-H", "If-Match: \"x\""]),
            "412 PreconditionFailed",
        ),
        (
            curl("/networking/v1/servers/h1", &["-X", "PUT", "-d", "{}", "-H", "Content-Length: 99999999"]),
            "413 InvalidRequestFormat",
        ),
        (curl("/networking/v1/servers/h1", &["-X", "POST"]), "405 OperationNotSupported"),
        (curl("/networking/v6/servers/h1", &[]), "404 NotFound"),
        (curl("/networking/v1/servers/h9", &[]), "404 NotFound"),
        (controller.delete("/virtualNetworks/red"), "409 InUseSubnetCannotBeDeleted"),
        (controller.delete("/servers/h1"), "409 InUseServerCannotBeDeleted"),
        (controller.delete(WEB), "200 "),
        (controller.delete(WEB), "204 "),
    ] {
        assert_eq!(code(answer), expected);
    }

    let secret = json!({"properties": {"type": "usernamePassword", "userName": "u", "value": "hunter2"}});
    assert!(!controller.put("/credentials/c", &secret).1.to_string().contains("hunter2"));

    // An apply is whole or nothing, and lists every error with its file.
    goal.acl("fine", "Deny", &[""; 0]).attach_acl("app", "missing").attach_acl("db", "absent");
    let said = controller.apply(&lab.write("goal.json", goal.to_json())).refusal();
    assert_eq!(
        said.lines()
            .filter(|line| line.contains("goal.json") && line.contains("InvalidResourceReference"))
            .count(),
        2,
        "{said}"
    );
    let before = controller.get(DB)["etag"].take();
    controller.stop(Signal::SIGKILL);
    controller.start(&[]);
    assert_eq!(controller.get(DB)["etag"], before);
    assert_eq!(controller.status().state("fine"), "");
}

#[test]
fn a_written_server_pins_a_nic_and_one_that_was_only_read_back_does_not() {
    let lab = ControllerLab::new();
    let ([h1, h2], controller) = (&lab.hosts, &lab.controller);
    let server = || controller.get(DB)["properties"]["server"]["resourceRef"].take();
    let move_port = |from: &Host, to: &Host| {
        from.ip(&format!("link set db netns {}", to.name));
        to.ip("link set db up");
    };
    assert_eq!(controller.put(DB, &controller.get(DB)).0, 200);
    move_port(h2, h1);
    eventually("it moves", || server() == "/servers/h1");

    let mut written = controller.get(DB);
    written.as_object_mut().unwrap().remove("etag");
    assert_eq!(controller.put(DB, &written).0, 200);
    move_port(h1, h2);
    eventually("it stays", || {
        controller.status().says(DB, &["VM off", "its port on /servers/h2 is not used"])
    });
    move_port(h2, h1);
    controller.settle(&[DB]);

    // Left out again, it is learned again in the same request, and the host sees no change.
    assert_eq!(controller.put(DB, &lab.goal.0[DB]).1["properties"]["server"]["resourceRef"], "/servers/h1");
    controller.settle(&[DB, "/accessControlLists/db"]);
}

#[test]
fn only_a_mux_is_sent_its_password_and_a_round_trip_keeps_it() {
    let mut goal = MuxLab::goal();
    goal.peer("m1")["password"] = json!("hunter2");
    let secure = |neighbor: Neighbor| Neighbor {
        password: (neighbor.address.to_string() == "192.0.2.21").then(|| "hunter2".into()),
        ..neighbor
    };
    let lab = MuxLab::with(&goal, Source::Controller, Attachment::Veth, secure);
    let mut shown = lab.controller().get("/loadBalancerMuxes/m1");
    shown["properties"]["routerConfiguration"]["peerRouterConfigurations"][0]["routerName"] =
        json!("renamed");
    let (status, answer) = lab.controller().put("/loadBalancerMuxes/m1", &shown);
    assert!(status == 200 && !format!("{shown}{answer}").contains("hunter2"));
    lab.settle();
    let saved = |node: &Host| std::fs::read_to_string(node.directory("state").join("goal.jsonl")).unwrap();
    assert!(saved(lab.mux("m1")).lines().any(|line| line.contains("renamed") && line.contains("hunter2")));
    assert!([lab.host("h1"), lab.mux("m2")].into_iter().all(|node| !saved(node).contains("hunter2")));
}

#[test]
fn a_server_with_learned_nics_is_not_deleted_and_one_that_comes_back_gets_its_vms_again() {
    let lab = ControllerLab::new();
    let (api, mut without) = (lab.controller.api(), lab.goal.clone());
    assert_eq!(api.delete("/servers/h2").code(), "409 InUseServerCannotBeDeleted");
    without.0.remove("/servers/h2");
    let pruned = api.try_send("POST", "/southd/v2/apply?prune=true", &[], &without.to_json()).unwrap();
    assert_eq!(pruned.code(), "409 InUseServerCannotBeDeleted");
    lab.web.connect("10.1.1.5:80");

    // The NIC comes back first, while its port is on a host that is no server.
    for gone in [DB, "/servers/h2"] {
        api.delete(gone).expect(200);
    }
    eventually("h2 is refused", || lab.hosts[1].status().says("h2", &["there is no /servers/h2"]));
    api.apply(&without).expect(200);
    assert!(api.get(DB).expect(200)["properties"]["server"].is_null());
    api.put("/servers/h2", &lab.goal.0["/servers/h2"]).expect(201);
    lab.controller.settle(&[WEB, DB]);
    lab.web.connect("10.1.1.5:80");
}
