//! Configures and queries BIRD 2 as one of the lab's BGP routers.

use std::net::IpAddr;
use std::process::Command;

use ipnet::IpNet;

use super::{Driver, Neighbor, Setup, family};
use crate::Outcome;

pub struct Bird;

fn ask(setup: &Setup, question: &str) -> Outcome {
    Outcome::of(setup.namespace.command("birdc").arg("-s").arg(setup.path("socket")).arg(question))
}

fn protocol(neighbor: IpAddr) -> String {
    format!("to_{neighbor}").replace(['.', ':'], "_")
}

fn session(setup: &Setup, neighbor: &Neighbor) -> String {
    let Neighbor { address, asn, hold_time, .. } = neighbor;
    let switch = |is_on| if is_on { "on" } else { "off" };
    let password = neighbor.password.as_ref().map(|text| format!("password \"{text}\";")).unwrap_or_default();
    let channel = "import all; export where source = RTS_STATIC; next hop self;";
    format!(
        "protocol bgp {} {{
            local as {}; neighbor {address} as {asn}; direct; {password}
            passive {}; graceful restart {}; bfd {}; enable as4 {}; hold time {hold_time};
            connect delay time 1; connect retry time 1; error wait time 1, 2;
            debug {{ states, events }};
            ipv4 {{ {channel} }};
            ipv6 {{ {channel} }};
        }}\n",
        protocol(*address),
        setup.asn,
        switch(neighbor.passive),
        switch(neighbor.graceful_restart),
        if neighbor.bfd && neighbor.bfd_is_graceful { "graceful" } else { switch(neighbor.bfd) },
        switch(!neighbor.two_byte_asns),
    )
}

fn write_configuration(setup: &Setup, prefixes: &[IpNet]) {
    let mut text = format!("router id {};\nlog stderr all;\nprotocol device {{ }}\n", setup.router_id);
    if setup.neighbors.iter().any(|neighbor| neighbor.bfd) {
        text += "protocol bfd { interface \"*\" { interval 100 ms; multiplier 10; }; debug { events }; }\n";
    }
    for name in ["ipv4", "ipv6"] {
        let own = prefixes.iter().filter(|prefix| family(**prefix) == name);
        let routes: String = own.map(|prefix| format!("route {prefix} blackhole;\n")).collect();
        text += &format!(
            "protocol kernel {{ merge paths on; graceful restart on; {name} {{ export where source = RTS_BGP; }}; }}
            protocol static {{ {name}; {routes} }}\n"
        );
    }
    text.extend(setup.neighbors.iter().map(|neighbor| session(setup, neighbor)));
    setup.write("bird.conf", &text);
}

pub fn routes(setup: &Setup, prefix: IpNet) -> String {
    ask(setup, &format!("show route {prefix} all")).out
}

pub fn is_bfd_up(setup: &Setup, neighbor: IpAddr) -> bool {
    ask(setup, "show bfd sessions").stdout().lines().any(|line| {
        let words: Vec<_> = line.split_whitespace().collect();
        matches!(words[..], [address, _, "Up", ..] if address.parse() == Ok(neighbor))
    })
}

impl Driver for Bird {
    fn prepare(&self, setup: &Setup, is_restart: bool) -> Command {
        write_configuration(setup, &[]);
        let mut bird = setup.namespace.command("bird");
        bird.arg("-f").arg("-c").arg(setup.path("bird.conf")).arg("-s").arg(setup.path("socket"));
        bird.args(is_restart.then_some("-R"));
        bird
    }

    fn is_ready(&self, setup: &Setup) -> bool {
        ask(setup, "show status").succeeded()
    }

    fn originate(&self, setup: &Setup, _: &[IpNet], after: &[IpNet]) {
        write_configuration(setup, after);
        let answer = ask(setup, "configure").stdout();
        assert!(answer.contains("Reconfigur"), "{answer}");
    }

    fn is_established(&self, setup: &Setup, neighbor: IpAddr) -> bool {
        ask(setup, &format!("show protocols {}", protocol(neighbor))).stdout().contains("Established")
    }

    fn marks_establishment(&self, line: &str, neighbor: IpAddr) -> bool {
        line.ends_with(&format!("{}: BGP session established", protocol(neighbor)))
    }

    fn next_hops(&self, setup: &Setup, prefix: IpNet) -> Vec<IpAddr> {
        let routes = routes(setup, prefix);
        let hop =
            |line: &str| line.trim().strip_prefix("BGP.next_hop:")?.split_whitespace().next()?.parse().ok();
        routes.lines().filter_map(hop).collect()
    }
}
