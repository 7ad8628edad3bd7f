//! Tests of the Debian packages and the RPMs, under a real systemd on a controller, a host, a MUX and a gateway.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;
use serde_json::json;
use southd_lab::*;

fn build(lab: &Lab, binary: &Path, name: &str, version: &str) -> PathBuf {
    let mut build = Command::new(source("packaging/build.sh"));
    build.arg(binary).arg(lab.path("debs")).arg(name).env("VERSION", version);
    build.env("DPKG_DEB_COMPRESSOR_TYPE", "gzip").env("DPKG_DEB_COMPRESSOR_LEVEL", "1");
    Outcome::of(&mut build).stdout().trim().into()
}

fn install(machine: &SystemdContainer, package: &Path) {
    machine.sh(&format!("dpkg --no-triggers --install {}", machine.receive(package)));
}

/// All that a package or its daemon could leave behind.
fn traces(machine: &SystemdContainer) -> String {
    machine.sh(
        "ip -brief link | cut -d ' ' -f 1; ip link | grep -c xdp || true; tc qdisc; ip route; grep nsfs /proc/mounts || true
        find /sys/fs/bpf /run /etc/systemd /etc/libvirt /lib/systemd /usr/lib/cni /usr/bin -name '*southd*' | grep -v '^/run/systemd' || true
        ls -d /var/lib/southd* /var/log/southd* /etc/southd/*.toml 2>/dev/null || true",
    )
}

fn assert_is_confined(machine: &SystemdContainer, service: &str) {
    // It fails at a higher exposure, in tenths.
    machine.sh(&format!(
        "systemd-analyze security --offline=true --threshold=39 /lib/systemd/system/{service}.service"
    ));
    assert_eq!(
        machine.sh(&format!("systemd-analyze verify --man=no /lib/systemd/system/{service}.service 2>&1")),
        ""
    );
}

#[test]
fn lintian_accepts_the_packages_and_the_controllers_runs_upgrades_and_purges() {
    let lab = Lab::new();
    let [agent, package] =
        ["southd", "southd-controller"].map(|name| build(&lab, &binary(name), name, "0.1.0"));
    Outcome::of(
        Command::new("lintian").args(["--allow-root", "--fail-on", "error,warning"]).args([&agent, &package]),
    )
    .stdout();

    let machine = SystemdContainer::boot(&lab.namespace("controller"));
    let before = traces(&machine);
    install(&machine, &package);
    assert_is_confined(&machine, "southd-controller");
    machine.sh("southd-controller pki init --dir /etc/southd/pki --name ctl1.example
        southd-controller pki issue --dir /etc/southd/pki --operator me --out /etc/southd/operator
        systemctl enable --now southd-controller");
    let applied = machine.sh(&format!(
        "southd-controller apply --json {}",
        machine.receive(&lab.write("goal.json", HostLab::two_host_goal().to_json()))
    ));
    assert!(
        serde_json::from_str::<Value>(&applied).unwrap()["created"]
            .as_array()
            .unwrap()
            .contains(&"/servers/h1".into())
    );
    assert_eq!(
        machine.sh("stat -c %U /etc/southd/pki/ca-key.pem /var/lib/southd-controller"),
        "root\nsouthd-controller\n"
    );

    let process = || machine.sh("systemctl show --value --property MainPID southd-controller");
    let first = process();
    install(&machine, &package);
    assert!(process() != first && machine.sh("southd-controller get /servers/h1").contains("192.0.2.11"));
    let misspelled =
        machine.run("echo 'lisen = \"x\"' >/tmp/c.toml; southd-controller run --config /tmp/c.toml");
    assert!(misspelled.refusal().contains("\"lisen\" is no key"));

    machine.sh("dpkg --no-triggers --purge southd-controller; test -f /etc/southd/pki/ca-key.pem");
    assert!(!machine.run("southd-controller status").succeeded() && process() == "0\n");
    assert_eq!(traces(&machine), before);
}

#[test]
fn the_packaged_agent_carries_traffic_through_kills_and_an_upgrade_and_purges_cleanly() {
    let mut goal = FullLab::goal();
    goal.dns("example", &[]);
    let mut lab = FullLab::new(&goal, Attachment::Veth);
    let old = build(&lab.lab, &binary("southd"), "southd", "0.1.0");
    let new = build(&lab.lab, &binary("examples/southd-variant"), "southd", "0.1.1");
    let machines = ["h1", "m1", "g1"].map(|name| {
        let node = lab.node(name);
        node.stop(Signal::SIGTERM);
        Outcome::of(&mut node.southd("cleanup")).stdout();
        let machine = SystemdContainer::boot(node);
        let before = traces(&machine);
        install(&machine, &old);
        // As it is shipped, it says what it lacks and stays stopped.
        assert!(name != "h1" || machine.run("systemctl start southd || { sleep 0.2; southd run; }").refusal().contains("--node is needed"));
        let (tls, external) = (machine.receive(&lab.path(format!("tls-{name}"))), if name == "g1" { "external" } else { "uplink" });
        machine.sh(&format!(
            "cp -R {tls} /etc/southd/tls
            sed -i -e 's|^#node.*|node = \"{}\"|; s|^#uplink .*|uplink = \"uplink\"|; s|^#external.*|external = \"{external}\"|' \
                -e 's|^#controller.*|controller = \"192.0.2.1:7640\"|; s|^#tls-dir|tls-dir|' /etc/southd/southd.toml
            systemctl enable --now southd",
            node.node()
        ));
        (machine, before)
    });
    let each = |script: &str| machines.iter().for_each(|(machine, _)| drop(machine.sh(script)));
    let settle = || each("southd status --wait 60");
    settle();
    let (h1, g1) = (&machines[0].0, &machines[2].0);
    assert_is_confined(h1, "southd");
    assert_is_confined(g1, "southd-haproxy@");
    let _server = WebServer::start(lab.vm("web3"), "web3", OPEN + 31, None);
    lab.write(|goal| {
        goal.shop(&["203.0.113.30"]).join_shop("web3", "web").shop_site("all", json!({}), json!({}));
        goal.shop_child(
            "backendHttpSettingsCollection",
            "web",
            json!({"protocol": "Http", "port": OPEN + 31}),
        )
    });
    let shop_answers = || lab.client.run("curl -s --max-time 2 http://203.0.113.30/").out.starts_with("web3");
    eventually("the application gateway serves", shop_answers);
    let proxies = || g1.sh("systemctl show --property MainPID,DynamicUser 'southd-haproxy@*'");
    let first_proxies = proxies();
    assert!(first_proxies.contains("DynamicUser=yes"), "{first_proxies}");
    let load = lab.load(Duration::from_millis(5));
    let first = load.await_all();
    let connections = lab.connections();

    assert!(lab.vm("app").run("dig +time=5 @10.1.1.1 absent.example").stdout().contains("SERVER: 10.1.1.1"));
    assert!(h1.sh("southd trace --nic app --to 10.1.1.5:7000").contains("Forwarded"));
    assert!(h1.sh("systemctl reload southd; systemctl status southd").contains("/servers/h1: "));
    assert!(
        h1.sh("journalctl SOUTHD_RESOURCE=/networkInterfaces/app SOUTHD_STATUS=Success")
            .contains("app: Success")
    );
    assert!(
        h1.sh("southd bundle /tmp/b.tar.gz; tar --wildcards -xzOf /tmp/b.tar.gz '*/journal.txt'")
            .contains("runs as")
    );

    let has_restarted = |machine: &SystemdContainer, times: u32| {
        let state = "systemctl show --property NRestarts,ActiveState southd";
        eventually("it is restarted", || {
            machine.sh(state) == format!("NRestarts={times}\nActiveState=active\n")
        })
    };
    each("systemctl kill --signal KILL southd");
    machines.iter().for_each(|(machine, _)| has_restarted(machine, 1));
    settle();
    // The tenant's namespace outlives the whole sandbox.
    g1.sh("systemctl stop southd; grep -q nsfs /proc/mounts");
    assert!(connections.iter().all(|connection| connection.echoes(1)));
    assert!(shop_answers());
    g1.sh("systemctl start southd");

    // networkd takes every link that it may.
    h1.sh("printf '[Match]\nName=s*\n[Network]\nAddress=198.18.0.1/24\nConfigureWithoutCarrier=yes\n' >/etc/systemd/network/50-all.network
        ip link add spare type bridge; systemctl start systemd-networkd");
    eventually("networkd is at work", || h1.sh("ip address show spare").contains("198.18.0.1"));
    assert!(!h1.sh("ip address show southd-vxlan; ip address show southd-service").contains("198.18.0.1"));
    h1.sh("systemctl stop systemd-networkd.socket systemd-networkd; ip link delete spare");

    for (machine, _) in &machines {
        let pins = machine.sh("ls /sys/fs/bpf/southd");
        install(machine, &new);
        machine.sh("southd status --wait 60");
        assert_ne!(machine.sh("ls /sys/fs/bpf/southd"), pins);
    }
    let losses = load.losses(first..load.await_all());
    assert!(losses.is_empty(), "{losses:?}");
    assert!(connections.iter().all(|connection| connection.echoes(1)));
    drop(load);
    // The same HAProxy has served all along, and the sandboxed agent can reload it.
    lab.write(|goal| goal.set_ips("web3", "loadBalancerWeight", 0));
    eventually("it has reloaded", || {
        lab.client.run("curl -s --max-time 2 http://203.0.113.30/").out.contains("503")
    });
    assert_eq!(proxies(), first_proxies);
    g1.sh("grep -q '\"status\":200' /var/log/southd/haproxy/*.log");

    h1.sh("mkdir /etc/systemd/system/southd.service.d; printf '[Service]\nWatchdogSec=6\nWatchdogSignal=KILL\n' >/etc/systemd/system/southd.service.d/w.conf
        systemctl daemon-reload; systemctl restart southd; systemctl kill --signal STOP southd");
    has_restarted(h1, 1);
    assert!(
        h1.sh("journalctl --unit southd; rm -r /etc/systemd/system/southd.service.d")
            .contains("Watchdog timeout")
    );

    // The agent cannot read a key that is another user's, though the doctor can.
    h1.sh("chown 1000 /etc/southd/tls/key.pem; systemctl restart southd");
    eventually("the doctor says so", || h1.run("southd doctor").out.contains("key.pem: Permission denied"));

    // A slip in the settings does not keep it from cleaning up.
    h1.sh("echo 'uplnk = 1' >>/etc/southd/southd.toml; southd status");
    g1.sh("echo '[' >>/etc/southd/southd.toml");
    for (machine, before) in &machines {
        machine.sh("dpkg --no-triggers --remove southd; test -f /var/lib/southd/goal.jsonl; dpkg --no-triggers --purge southd");
        assert_eq!(&traces(machine), before);
    }
    assert_eq!(proxies(), "");
    lab.await_paths(&VIP, 0);
}

#[test]
fn the_rpms_install_run_upgrade_and_erase() {
    let lab = Lab::new();
    let namespace = lab.namespace("machine");
    namespace.plug("eth0", &lab.router("router", &[]), &["192.0.2.11/24"]);
    let machine = SystemdContainer::boot(&namespace);
    let before = traces(&machine);
    // The database of a Debian machine lists none of the libraries that they need.
    let install = |name, version| {
        let mut build = Command::new(source("packaging/build-rpm.sh"));
        build.arg(binary(name)).arg(lab.path("rpms")).env("VERSION", version).env("RPM_PAYLOAD", "w0.ufdio");
        let package = machine.receive(Outcome::of(&mut build).stdout().trim().as_ref());
        assert!(machine.sh(&format!("rpm --query --requires {package}")).contains("libc.so.6"));
        machine.sh(&format!("rpm --upgrade --nodeps {package}"));
    };
    install("southd", "0.1.0");
    install("southd-controller", "0.1.0");
    machine.sh("southd-controller pki init --dir /etc/southd/pki --name ctl1.example; systemctl enable --now southd-controller
        printf 'node = \"/servers/h1\"\nuplink = \"eth0\"\ngoal = \"/usr/share/doc/southd/examples/first.json\"\n' >>/etc/southd/southd.toml
        systemctl enable --now southd; southd status --wait 60; ip link show southd-vxlan");
    let process = || machine.sh("systemctl show --value --property MainPID southd");
    let first = process();
    install("southd", "0.1.1");
    assert!(process() != first && machine.sh("southd status --wait 60").contains("/servers/h1"));
    machine.sh("rpm --erase southd southd-controller; rm -r /var/lib/southd* /var/log/southd");
    assert_eq!(traces(&machine), before);
}
