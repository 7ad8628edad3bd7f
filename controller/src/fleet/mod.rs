//! The tasks of a controller in a fleet, which is several controllers on one etcd.
//!
//! They keep its registration in etcd alive, follow the log, and keep a connection to each peer.

mod links;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use etcd_client::{GetOptions, PutOptions, TxnOp, WatchOptions};
use rcgen::{CertifiedKey, KeyPair};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::links::Links;
pub use self::links::serve_peer;
use crate::failure_log::FailureLog;
use crate::shared::SharedState;
use crate::store::{Etcd, Key, compact_periodically};
use crate::{Error, peer_certificate};

/// How long a controller's keys in etcd outlive it.
const LEASE_SECONDS: i64 = 5;
/// How often the lease is renewed, and the members are listed.
const PERIOD: Duration = Duration::from_secs(1);
/// The prefix of the members' keys. Each key ends in an address, and holds that controller's client certificate.
const MEMBERS: &str = "fleet/";
/// The prefix of a key for each controller that has ever been a member. These keys do not expire, so that controllers
/// that start while etcd takes no writes still find each other.
const KNOWN: &str = "known/";
const MOST_KNOWN: usize = 32;

/// This controller, as a member of its fleet.
#[derive(Clone)]
pub struct Member(Arc<Inner>);

struct Inner {
    etcd: Arc<Etcd>,
    address: String,
    /// The certificate with which it dials its peers. The one in its TLS directory is only a server's.
    client: Arc<CertifiedKey<KeyPair>>,
    members_changed: Notify,
    /// The peers that are connected, but are not registered in etcd.
    unregistered: Mutex<BTreeSet<String>>,
    /// Whether its address sorts first, which makes it the one that compacts the log.
    is_first: AtomicBool,
}

impl Member {
    pub fn new(etcd: Arc<Etcd>, address: String, key: &Key) -> Result<Self, Error> {
        let client = Arc::new(peer_certificate::make(key, &address)?);
        Ok(Self(Arc::new(Inner {
            etcd,
            address,
            client,
            members_changed: Notify::new(),
            unregistered: Mutex::default(),
            is_first: false.into(),
        })))
    }

    pub async fn join(
        &self,
        shared: &SharedState,
        tls_dir: &Arc<Path>,
        tasks: &mut JoinSet<()>,
    ) -> Result<(), Error> {
        self.register().await?;
        shared.lock().await.fleet.set_members(self.others().await?);
        let links =
            Links::new(self.0.address.clone(), self.0.client.clone(), shared.clone(), tls_dir.clone());
        tasks.spawn(self.clone().keep_membership(shared.clone(), links));
        tasks.spawn(self.clone().follow(shared.clone()));
        let own = self.0.clone();
        tasks.spawn(async move { compact_periodically(&own.etcd, || own.is_first.load(Relaxed)).await });
        Ok(())
    }

    /// Revokes the lease, so that the peers need not wait for it to expire.
    pub async fn leave(&self) {
        let lease = self.0.etcd.lease.load(Relaxed);
        let revoke = self.0.etcd.call(|mut client| async move { client.lease_revoke(lease).await });
        let _ = timeout(PERIOD, revoke).await;
    }

    /// Registers in etcd. If etcd refuses writes, the controller goes on unregistered, and tries again each second.
    async fn register(&self) -> Result<(), Error> {
        match self.write_membership().await {
            refused @ Err(Error::Store(_)) => self.0.etcd.note_write(refused).or(Ok(())),
            other => other,
        }
    }

    async fn write_membership(&self) -> Result<(), Error> {
        let Inner { etcd, address, client, .. } = &*self.0;
        etcd.lease.store(0, Relaxed);
        let lease =
            etcd.call(|mut client| async move { client.lease_grant(LEASE_SECONDS, None).await }).await?.id();
        let (key, certificate) = (etcd.key(&format!("{MEMBERS}{address}")), BASE64.encode(client.cert.der()));
        let known = TxnOp::put(etcd.key(&format!("{KNOWN}{address}")), "", None);
        etcd.run([TxnOp::put(key, certificate, Some(PutOptions::new().with_lease(lease))), known]).await?;
        etcd.lease.store(lease, Relaxed);
        for old in self.known().await?.into_iter().skip(MOST_KNOWN) {
            etcd.delete(&etcd.key(&format!("{KNOWN}{old}")), None).await?;
        }
        Ok(())
    }

    /// The addresses of all controllers that have been members, the latest first.
    async fn known(&self) -> Result<Vec<String>, Error> {
        let prefix = self.0.etcd.key(KNOWN);
        let mut stored = self.0.etcd.get(prefix.clone(), Some(GetOptions::new().with_prefix())).await?;
        stored.sort_by_key(|it| std::cmp::Reverse(it.mod_revision()));
        Ok(stored
            .iter()
            .filter_map(|it| Some(it.key_str().ok()?.strip_prefix(&prefix)?.to_owned()))
            .collect())
    }

    /// The controllers to dial besides the members.
    async fn non_members(&self) -> BTreeSet<String> {
        let Inner { etcd, unregistered, .. } = &*self.0;
        etcd.read_alarms().await;
        let known = if etcd.is_refusing() { self.known().await.unwrap_or_default() } else { Vec::new() };
        unregistered.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().chain(known).collect()
    }

    /// Renews its own lease, and lists the other members.
    async fn others(&self) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        let Inner { etcd, address, client, is_first, .. } = &*self.0;
        let (lease, prefix) = (etcd.lease.load(Relaxed), etcd.key(MEMBERS));
        let renewal = etcd.call(|mut client| async move {
            match client.lease_keep_alive(lease).await {
                Err(etcd_client::Error::LeaseKeepAliveError(_)) => Ok(false),
                renewed => renewed.map(|_| true),
            }
        });
        let is_renewed = renewal.await?;
        let stored = etcd.get(prefix.clone(), Some(GetOptions::new().with_prefix())).await?;
        let members = stored.iter().filter_map(|it| {
            Some((it.key_str().ok()?.strip_prefix(&prefix)?.to_owned(), BASE64.decode(it.value()).ok()?))
        });
        let mut members: BTreeMap<_, _> = members.collect();
        is_first.store(members.keys().next() == Some(address), Relaxed);
        if !is_renewed || !members.contains_key(address) {
            self.register().await?;
        }
        // Another that has the same address stays in the list, as a peer that is never heard.
        members.retain(|_, certificate| certificate[..] != client.cert.der()[..]);
        Ok(members)
    }

    async fn keep_membership(self, shared: SharedState, mut links: Links) {
        let mut failures = FailureLog::default();
        loop {
            let (etcd, members) = (&self.0.etcd, self.others().await);
            let has_write_lock = members.is_ok()
                && etcd
                    .get(etcd.write_lock_key(&self.0.address), None)
                    .await
                    .is_ok_and(|found| !found.is_empty());
            let mut dialled = if members.is_ok() { self.non_members().await } else { BTreeSet::new() };
            let members = members.and_then(|members| {
                dialled.extend(members.keys().cloned());
                links.keep(&dialled);
                // A controller that could not register sees the key of its own last run, until that lease ends.
                let is_duplicate = members.contains_key(&self.0.address) && etcd.lease.load(Relaxed) != 0;
                let (own, shared) = (self.0.clone(), shared.clone());
                // This runs in a task of its own, because renewing the lease must not wait for the lock.
                tokio::spawn(async move {
                    let mut state = shared.lock().await;
                    state.fleet.set_members(members);
                    *own.unregistered.lock().unwrap_or_else(PoisonError::into_inner) =
                        state.fleet.unregistered();
                    if has_write_lock {
                        state.goal.note_write_lock();
                    }
                });
                let duplicate = || {
                    Error::Refused(
                        "another controller has this one's address; give each an --advertise".into(),
                    )
                };
                if is_duplicate { Err(duplicate()) } else { Ok(()) }
            });
            failures.record("this controller's place in the fleet is in doubt", members);
            let _ = timeout(PERIOD, self.0.members_changed.notified()).await;
        }
    }

    /// Follows the log. The watch only says when to read it, so a watch that is cancelled or silent costs a second at most.
    async fn follow(self, shared: SharedState) {
        let (etcd, mut failures) = (&self.0.etcd, FailureLog::default());
        let (first, head_key) = (etcd.key(MEMBERS), etcd.key("head"));
        loop {
            let watch = etcd.call(|mut client| {
                let (first, options) =
                    (first.clone(), WatchOptions::new().with_range(format!("{head_key}\0")));
                async move { client.watch(first, Some(options)).await }
            });
            let (Ok(mut watch), switches) = (watch.await, etcd.switches()) else {
                tokio::time::sleep(PERIOD).await;
                continue;
            };
            let mut announced = None;
            while etcd.switches() == switches {
                let head = match announced.take() {
                    Some(head) => Ok(head),
                    None => etcd.head().await,
                };
                if let Ok(head) = head {
                    let followed = shared.lock().await.follow_log(&head);
                    failures.record("cannot follow the store", followed);
                }
                match timeout(PERIOD, watch.message()).await {
                    Ok(Ok(Some(message))) if !message.canceled() => {
                        for changed in message.events().iter().filter_map(|event| event.kv()) {
                            match changed.key() == head_key.as_bytes() {
                                true => announced = Some(changed.value().to_vec()),
                                false => self.0.members_changed.notify_one(),
                            }
                        }
                    }
                    Ok(_) => break,
                    Err(_) => {}
                }
            }
            tokio::time::sleep(PERIOD / 10).await;
        }
    }
}
