//! Loads the desired connections and keys into charon, and unloads southd's others.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use sha1::{Digest, Sha1};

use crate::connection::{Connection, hex, is_ours};
use crate::keys::Keys;
use crate::vici::{Client, Message};
use crate::{Auth, Desired, Error, Reason, Secret, Tunnel, algorithms, sa};

pub const EVENT: &str = "list-cert";

/// charon's certificates by thumbprint, each with whether charon has its private key.
type Certificates = BTreeMap<[u8; 20], (Vec<u8>, bool)>;

/// The result of loading the desired tunnels.
#[derive(Default)]
pub struct Loaded {
    /// For each of the caller's names, charon's name for the connection, or why it could not be loaded.
    pub names: BTreeMap<String, Result<String, Reason>>,
    /// The connections whose key has changed, each with the SAs that were terminated for that.
    pub renewed: BTreeMap<String, Vec<u32>>,
}

/// Loads connections over one VICI connection.
#[derive(Default)]
pub struct Loader {
    /// The keys that have been loaded. charon does not show a key's value, so each is loaded at least once.
    given: BTreeSet<String>,
}

impl Loader {
    pub async fn load(
        &mut self,
        client: &mut Client,
        desired: &Desired,
        keys: &mut Keys,
    ) -> Result<Loaded, Error> {
        let held = ours(client, "get-conns", "conns").await?;
        let held_keys = ours(client, "get-shared", "keys").await?;
        let mut connections = prepare(client, desired).await?;
        refuse_conflicts(desired, &mut connections, &held);

        let wanted: BTreeSet<_> = connections.values().flatten().map(|it| it.name.clone()).collect();
        for name in held.difference(&wanted) {
            unload(client, "unload-conn", Message::default().with("name", name)).await?;
        }
        for name in held_keys.difference(&wanted) {
            unload(client, "unload-shared", Message::default().with("id", name)).await?;
        }
        self.given.retain(|name| wanted.contains(name) && held_keys.contains(name));

        let mut loaded = Loaded::default();
        for ((label, connection), tunnel) in connections.into_iter().zip(desired.tunnels.values()) {
            let outcome = match connection {
                Ok(connection) => {
                    match self.load_one(client, tunnel, &connection, &held, keys, &mut loaded).await {
                        Ok(()) => Ok(connection.name),
                        Err(Error::Refused(why)) => Err(Reason::Refused(why)),
                        Err(error) => return Err(error),
                    }
                }
                Err(reason) => Err(reason),
            };
            loaded.names.insert(label.into(), outcome);
        }
        keys.keep(|name| wanted.contains(name));
        Ok(loaded)
    }

    async fn load_one(
        &mut self,
        client: &mut Client,
        tunnel: &Tunnel,
        Connection { name, request }: &Connection,
        held: &BTreeSet<String>,
        keys: &mut Keys,
        loaded: &mut Loaded,
    ) -> Result<(), Error> {
        if let Auth::Key(secret) = &tunnel.auth {
            let has_changed = keys.differs(name, secret);
            if has_changed || !self.given.contains(name) {
                client.call("load-shared", &shared(name, secret, tunnel.remote)).await?;
                self.given.insert(name.clone());
            }
            // A rekey does not authenticate again, so the SAs must go, or the old key would stay in force for
            // ever.
            if has_changed {
                let ended = loaded.renewed.entry(name.clone()).or_default();
                for old in sa::list(client).await?.remove(name).unwrap_or_default() {
                    sa::terminate(client, old.id).await?;
                    ended.push(old.id);
                }
            }
            keys.note(name, secret);
        }
        if !held.contains(name) {
            client.call("load-conn", request).await?;
        }
        Ok(())
    }
}

/// The request that loads a pre-shared key. Its only owner is the peer: charon uses a key if either end owns
/// it, so with our address as an owner, one site's key would be accepted from another.
fn shared(name: &str, secret: &Secret, remote: IpAddr) -> Message {
    let key = Message::default().with("id", name).with("type", "ike").with("data", secret.expose());
    key.with_list("owners", [remote.to_string()])
}

/// The names in one of charon's lists that are southd's.
async fn ours(client: &mut Client, command: &'static str, list: &str) -> Result<BTreeSet<String>, Error> {
    let answer = client.call(command, &Message::default()).await?;
    Ok(answer.list(list).filter(|name| is_ours(name)).map(String::from).collect())
}

async fn unload(client: &mut Client, command: &'static str, request: Message) -> Result<(), Error> {
    match client.call(command, &request).await {
        // A refusal means that it is already gone.
        Ok(_) | Err(Error::Refused(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

async fn prepare<'a>(
    client: &mut Client,
    desired: &'a Desired,
) -> Result<BTreeMap<&'a str, Result<Connection, Reason>>, Error> {
    let offered = client.call("get-algorithms", &Message::default()).await?;
    let mut certificates = Certificates::new();
    if desired.tunnels.values().any(|tunnel| matches!(tunnel.auth, Auth::Certificate(_))) {
        let each = |it: &Message| {
            let entry =
                |data: &[u8]| (Sha1::digest(data).into(), (data.into(), it.bytes("has_privkey").is_some()));
            certificates.extend(it.bytes("data").map(entry));
        };
        client.list("list-certs", EVENT, each).await?;
    }
    Ok(desired
        .tunnels
        .iter()
        .map(|(label, it)| (label.as_str(), connection(it, &offered, &certificates)))
        .collect())
}

fn connection(tunnel: &Tunnel, offered: &Message, certificates: &Certificates) -> Result<Connection, Reason> {
    if let Some(algorithm) = algorithms::lacking(tunnel, offered) {
        return Err(Reason::Lacks(algorithm.into()));
    }
    let certificate = match &tunnel.auth {
        Auth::Key(_) => None,
        Auth::Certificate(thumbprint) => match certificates.get(thumbprint) {
            Some((certificate, true)) => Some(&certificate[..]),
            Some(_) => return Err(Reason::NoPrivateKey(hex(thumbprint).to_uppercase())),
            None => return Err(Reason::NoCertificate(hex(thumbprint).to_uppercase())),
        },
    };
    Connection::new(tunnel, certificate).map_err(|error| Reason::Refused(error.to_string()))
}

/// Fails the tunnels that IKE could not tell from another. charon picks a key by the peer's address, and a
/// connection by both addresses. In a conflict, the connection that is already loaded wins.
fn refuse_conflicts(
    desired: &Desired,
    connections: &mut BTreeMap<&str, Result<Connection, Reason>>,
    held: &BTreeSet<String>,
) {
    let mut all: Vec<_> = connections.iter_mut().zip(desired.tunnels.values()).collect();
    all.sort_by_key(|((_, connection), _)| !connection.as_ref().is_ok_and(|it| held.contains(&it.name)));
    let mut by_peer = BTreeMap::<IpAddr, Vec<(&str, &Tunnel)>>::new();
    for ((label, connection), tunnel) in all.into_iter().filter(|((_, connection), _)| connection.is_ok()) {
        let others = by_peer.entry(tunnel.remote).or_default();
        let clashes = |other: &Tunnel| match (&tunnel.auth, &other.auth) {
            (Auth::Key(own), Auth::Key(others)) if own != others => true,
            (own, others) => own == others && tunnel.local == other.local,
        };
        match others.iter().find(|(_, other)| clashes(other)) {
            Some((winner, _)) => *connection = Err(Reason::Conflict((*winner).into())),
            None => others.push((label, tunnel)),
        }
    }
}

/// Removes all of southd's connections and keys, and waits until their SAs have left the kernel.
pub async fn sweep(client: &mut Client, keys: &mut Keys) -> Result<(), Error> {
    Loader::default().load(client, &Desired::default(), keys).await?;
    for _ in 0..100 {
        let left = sa::list(client).await?;
        if left.is_empty() {
            return Ok(());
        }
        for left in left.values().flatten() {
            sa::terminate(client, left.id).await?;
        }
        tokio::time::sleep(crate::progress::ENDING).await;
    }
    Err(Error::Timeout)
}
