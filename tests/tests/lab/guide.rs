//! Runs the commands of the manual's step-by-step pages, on machines with a real systemd and the Debian packages.
//!
//! A `sh` block whose first line is `# On c1` or `# On h1 and m1` is run on those machines. If a `text` block is the
//! next block, and no heading lies between them, each of its lines must be in the output. Numbers may differ, except
//! in IPv4 addresses.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::process::Command;

use southd_lab::*;

/// Each page goes on from where the one before it ends.
const PAGES: [&str; 7] = [
    "start/guide.md",
    "operations/troubleshooting.md",
    "operations/snat.md",
    "operations/add-mux.md",
    "operations/drain.md",
    "operations/monitoring.md",
    "operations/store.md",
];

const MACHINES: [(&str, &str); 4] =
    [("c1", "192.0.2.1"), ("h1", "192.0.2.11"), ("m1", "192.0.2.21"), ("m2", "192.0.2.22")];

/// One block of commands.
struct Step<'a> {
    machines: Vec<&'a str>,
    script: &'a str,
    output: Option<&'a str>,
}

fn steps(page: &str) -> Vec<Step<'_>> {
    // Prose and blocks take turns.
    let parts: Vec<_> = page.split("```").collect();
    let step = |index: usize| {
        let (machines, script) = parts[index].strip_prefix("sh\n# On ")?.split_once('\n')?;
        let next = parts.get(index + 2).filter(|_| !parts[index + 1].contains("\n#"));
        let output = next.and_then(|block| block.strip_prefix("text\n"));
        Some(Step { machines: machines.split(" and ").collect(), script, output })
    };
    (1..parts.len()).step_by(2).filter_map(step).collect()
}

/// A line without what differs from run to run: ports, counts, times and the width of columns.
fn masked(line: &str) -> String {
    let is_numeric = |byte: &u8| byte.is_ascii_digit() || *byte == b'.';
    let runs = line.as_bytes().chunk_by(|a, b| is_numeric(a) == is_numeric(b)).map(|run| {
        let text = str::from_utf8(run).unwrap();
        let is_number = run.iter().any(u8::is_ascii_digit) && text.parse::<Ipv4Addr>().is_err();
        if is_number { "N" } else { text }
    });
    Vec::from_iter(String::from_iter(runs).split_whitespace()).join(" ")
}

/// The guide's machines on one subnet, each with a default route and with the packages in its working directory.
struct Rack(BTreeMap<&'static str, SystemdContainer>);

impl Rack {
    fn boot(lab: &Lab, machines: &[(&'static str, &str)]) -> (Self, Namespace) {
        let packages = ["southd", "southd-controller"].map(|name| {
            let mut build = Command::new(source("packaging/build.sh"));
            build.arg(binary(name)).arg(lab.path("debs")).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
            Outcome::of(&mut build).stdout()
        });
        let router = lab.router("router", &["192.0.2.254/24"]);
        let boot = |(name, address): (&'static str, &str)| {
            let namespace = lab.namespace(name);
            namespace.plug("eth0", &router, &[&format!("{address}/24")]);
            namespace.ip("route add default via 192.0.2.254");
            if name != "c1" {
                router.run(&format!("ethtool -K {} gro on tx off", namespace.router_port())).stdout();
            }
            let machine = SystemdContainer::boot(&namespace);
            // The lab has no name server or mirror, and indexing package lists or man pages is slow.
            machine.sh("rm -rf /etc/resolv.conf /etc/apt/sources.list* /var/lib/apt/lists/* /var/lib/man-db/auto-update");
            for package in &packages {
                machine.receive(package.trim().as_ref());
            }
            (name, machine)
        };
        (Self(machines.iter().copied().map(boot).collect()), router)
    }

    fn follow(&self, step: &Step<'_>) {
        for name in &step.machines {
            let (machine, script) = (&self.0[name], format!("cd /mnt; exec 2>&1\n{}", step.script));
            eprintln!("{name}# {}", step.script);
            match step.output {
                Some(expected) => Self::await_output(machine, &script, expected),
                None if step.script.starts_with("scp ") => {
                    step.script.lines().for_each(|line| self.copy(machine, line))
                }
                None => eprintln!("{}", machine.sh(&script)),
            }
        }
    }

    /// Routes and counters take a moment to follow a change, so a command may have to be given again.
    fn await_output(machine: &SystemdContainer, script: &str, expected: &str) {
        let mut last = String::new();
        eventually(&format!("it prints\n{expected}"), || {
            let output = machine.run(script).out;
            if output != last {
                eprintln!("{output}");
            }
            last = output;
            let lines: Vec<_> = last.lines().map(masked).collect();
            expected.lines().filter(|line| !line.is_empty()).all(|line| lines.contains(&masked(line)))
        });
    }

    /// Does what `scp -r DIRECTORY ADDRESS:PATH` would, as the machines run no SSH server.
    fn copy(&self, from: &SystemdContainer, line: &str) {
        let (directory, target) = line.strip_prefix("scp -r ").unwrap().split_once(' ').unwrap();
        let (address, path) = target.split_once(':').unwrap();
        let to = &self.0[MACHINES.iter().find(|machine| machine.1 == address).unwrap().0];
        to.sh(&format!("cp -R {} {path}", to.receive(&from.shared.join(directory))));
    }
}

#[test]
fn the_manuals_commands_work_and_print_what_it_shows() {
    let lab = Lab::new();
    let (rack, _) = Rack::boot(&lab, &MACHINES);
    for name in PAGES {
        let page = std::fs::read_to_string(source(&format!("docs/{name}"))).unwrap();
        let steps = steps(&page);
        assert!(steps.iter().any(|step| step.output.is_some()), "{name} shows no output to check");
        assert_eq!(steps.len(), page.matches("```sh\n").count(), "a block of {name} names no machine");
        steps.iter().for_each(|step| rack.follow(step));
    }
}

#[test]
fn the_first_page_takes_one_machine_to_a_vm_behind_a_vip() {
    let lab = Lab::new();
    let (rack, router) = Rack::boot(&lab, &MACHINES[1..2]);
    let (h1, page) = (&rack.0["h1"], std::fs::read_to_string(source("docs/start/first-machine.md")).unwrap());
    let goal = page.split("```").find_map(|block| block.strip_prefix("json\n")).unwrap();
    assert_eq!(goal, std::fs::read_to_string(example("first.json")).unwrap());
    h1.sh(&format!("cp {} /etc/southd-goal.json", h1.receive(&lab.write("first.json", goal))));
    let [install, vm, call] = &steps(&page)[..] else { panic!("the page has other steps") };
    let commands = [install, vm, call].map(|step| step.script.replace("\\\n", "").lines().count());
    assert!(commands.iter().sum::<usize>() <= 5);

    // The container has no mirror and cannot run QEMU. A namespace stands in for the guest, as `workloads.rs` runs a real one.
    let script = install.script.replace(" libvirt-daemon-system virtinst qemu-system-x86", "");
    rack.follow(&Step { machines: vec!["h1"], script: &script, output: None });
    h1.sh("ip netns add web-1
        ip link add vm-web-1 type veth peer name eth0 address 02:00:00:00:01:04 netns web-1
        southd attach --wait 30 web-1 vm-web-1; ip link set vm-web-1 up; ip -n web-1 link set eth0 up
        printf '#!/bin/sh\\n[ $1 != bound ] || { ip address add $ip/$mask dev eth0; ip route add default via $router; }' >/tmp/lease
        chmod +x /tmp/lease; ip netns exec web-1 busybox udhcpc -n -q -t 20 -s /tmp/lease
        mkdir /tmp/site; echo 'hello from web-1' >/tmp/site/index.html
        ip netns exec web-1 busybox httpd -h /tmp/site >/dev/null 2>&1");
    rack.follow(call);
    assert_eq!(
        router.run("curl -sS --noproxy * --max-time 30 http://192.0.2.100/").stdout(),
        "hello from web-1\n"
    );
    router.serve_whoami("outside", 80);
    let seen = h1.sh("ip netns exec web-1 busybox nc -w 20 192.0.2.254 80 </dev/null");
    assert!(seen.starts_with("outside 192.0.2.11:"), "{seen}");
    assert!(!h1.sh("southd status --wait 30").contains("Warning"));
}
