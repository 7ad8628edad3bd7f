//! Tests that a QUIC connection keeps its back end when its client moves, with quinn at both ends.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    ClientConfig, Connection, ConnectionId, ConnectionIdGenerator, Endpoint, EndpointConfig, ServerConfig,
    TokioRuntime,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;
use southd_lab::*;

use crate::balancing::VIPS;

/// Issues connection IDs with a server ID in their second and third bytes.
struct WithServerId(u16);

impl ConnectionIdGenerator for WithServerId {
    fn generate_cid(&mut self) -> ConnectionId {
        ConnectionId::new(&[&[0][..], &self.0.to_be_bytes(), &fastrand::u64(..).to_be_bytes()].concat())
    }

    fn cid_len(&self) -> usize {
        11
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

fn bound(namespace: &Namespace, port: u16) -> UdpSocket {
    namespace.enter(|| UdpSocket::bind(("::", port))).unwrap()
}

/// Answers each stream with its server ID.
fn serve(vm: &Namespace, id: u16, pem: &str) {
    let mut config = EndpointConfig::default();
    config.cid_generator(move || Box::new(WithServerId(id)));
    let tls = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server_tls(pem)).unwrap()));
    let endpoint = Endpoint::new(config, Some(tls), bound(vm, 4433), Arc::new(TokioRuntime)).unwrap();
    tokio::spawn(async move {
        while let Some(incoming) = endpoint.accept().await {
            tokio::spawn(async move {
                let connection = incoming.await.unwrap();
                while let Ok((mut answer, _question)) = connection.accept_bi().await {
                    answer.write_all(&id.to_be_bytes()).await.unwrap();
                }
            });
        }
    });
}

async fn ask(connection: &Connection) -> Vec<u8> {
    let (mut question, mut answer) = connection.open_bi().await.unwrap();
    question.finish().unwrap();
    tokio::time::timeout(TIMEOUT, answer.read_to_end(2)).await.expect("the connection has stalled").unwrap()
}

#[tokio::test]
async fn a_quic_connection_keeps_its_back_end_when_the_client_changes_its_address() {
    let mut goal = MuxLab::goal();
    goal.internal_balancer("inner", "red", &["10.1.1.100"]);
    for balancer in ["web", "inner"] {
        goal.forward(balancer, 443, 4433, json!({"protocol": "Udp", "enableQuicRouting": true}));
    }
    let servers = [("web1", 1), ("web2", 0xabcd)];
    servers.iter().for_each(|(nic, id)| _ = goal.join(nic, "inner").set_ips(nic, "quicServerId", *id));
    let lab = MuxLab::new(&goal, Source::Files);
    let authority = Authority::new(&lab.lab, "tenant");
    servers.iter().for_each(|(nic, id)| serve(lab.vm(nic), *id, &authority.issue(&["shop.test"])));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority.file()).unwrap()).unwrap();
    let tls = ClientConfig::with_root_certificates(roots.into()).unwrap();
    lab.await_paths(&VIPS, 2);
    lab.client.add_addresses("eth0", &["198.51.100.3/24", "2001:db8:c::3/64"]);

    let ways: [(&Namespace, _, _); 3] = [
        (&lab.client, VIPS[0], "::ffff:198.51.100.3"),
        (&lab.client, VIPS[1], "2001:db8:c::3"),
        (lab.vm("app"), "10.1.1.100", "::"),
    ];
    for (client, vip, moved) in ways {
        let endpoint =
            Endpoint::new(EndpointConfig::default(), None, bound(client, 0), Arc::new(TokioRuntime)).unwrap();
        let (vip, mut held): (SocketAddr, _) = (at(vip, 443).parse().unwrap(), Vec::new());
        // All of one endpoint's connections have one 5-tuple, so each move gives the hash a new chance to be wrong.
        for _ in 0..20 {
            let connection = endpoint.connect_with(tls.clone(), vip, "shop.test").unwrap().await.unwrap();
            held.push((ask(&connection).await, connection));
            endpoint.rebind(client.enter(|| UdpSocket::bind((moved, 0))).unwrap()).unwrap();
            for (server, connection) in &held {
                assert_eq!(ask(connection).await, *server);
            }
        }
        assert!(held.iter().any(|(server, _)| *server != held[0].0), "one back end has all connections");
    }
}
