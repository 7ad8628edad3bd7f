//! Tests of SCTP through VIPs, between the kernel's own stacks.

use std::io::{Read, Write};
use std::net::SocketAddr;

use serde_json::json;
use socket2::{Domain, Protocol, Socket, Type};
use southd_lab::*;

use crate::balancing::VIPS;

const PORT: u16 = 3868;

fn socket(namespace: &Namespace, address: SocketAddr) -> Socket {
    namespace.enter(|| Socket::new(Domain::for_address(address), Type::STREAM, Some(Protocol::SCTP))).unwrap()
}

/// Answers each byte with the last letter of `name`.
fn serve(vm: &Namespace, address: SocketAddr, name: &'static str) {
    let listener = socket(vm, address);
    listener.bind(&address.into()).and_then(|()| listener.listen(64)).unwrap();
    std::thread::spawn(move || {
        while let Ok((mut association, _)) = listener.accept() {
            std::thread::spawn(move || {
                while association
                    .read_exact(&mut [0])
                    .and_then(|()| association.write(&name.as_bytes()[3..]))
                    .is_ok()
                {}
            });
        }
    });
}

fn ask(mut association: &Socket) -> u8 {
    let mut answer = [0];
    association.write_all(b"?").and_then(|()| association.read_exact(&mut answer)).unwrap();
    answer[0]
}

#[test]
#[ignore = "it needs SCTP; `make test-guest` runs it"]
fn sctp_associations_are_balanced_and_recovered_on_debians_kernel() {
    let mut goal = MuxLab::goal();
    goal.0.retain(|reference, _| !["m2", "h2", "web3", "app"].iter().any(|id| reference.ends_with(id)));
    goal.set_nic("web2", "server", goal::link("/servers/h1")).leave("web2");
    let mut lab = MuxLab::new(goal.forward("web", PORT, PORT, json!({"protocol": "Sctp"})), Source::Files);
    for nic in ["web1", "web2"] {
        lab.goal.guest(nic).1.iter().for_each(|own| serve(lab.vm(nic), (own.addr(), PORT).into(), nic));
    }
    lab.await_paths(&VIPS, 1);
    let open = |lab: &MuxLab| -> Vec<_> {
        let associate = |(vip, own): (&&str, &&str)| {
            let [vip, own] = [at(vip, PORT), at(own, 0)].map(|it| it.parse::<SocketAddr>().unwrap());
            let association = socket(&lab.client, vip);
            association
                .bind(&own.into())
                .and_then(|()| association.connect_timeout(&vip.into(), TIMEOUT))
                .unwrap();
            association.set_read_timeout(Some(TIMEOUT)).unwrap();
            association
        };
        VIPS.iter().zip(&CLIENT).cycle().take(30).map(associate).collect()
    };
    let held = open(&lab);
    assert!(held.iter().all(|it| ask(it) == b'1'));
    lab.change(|goal| goal.join("web2", "web"));
    Outcome::of(lab.mux("m1").southd("flows").args(["--clear", "--all"])).stdout();
    assert!(held.iter().all(|it| ask(it) == b'1'));
    assert!(open(&lab).iter().any(|it| ask(it) == b'2'));
}
