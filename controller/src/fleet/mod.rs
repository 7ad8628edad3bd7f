//! A controller's place among the others on one etcd: its lease, its watch, and its connections to them.

mod certificate;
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

pub use self::certificate::address_in;
use self::links::Links;
pub use self::links::hear;
use crate::fabric::Shared;
use crate::store::{Etcd, Key, fold_now_and_then};
use crate::{Error, Trouble};

const LEASE_SECONDS: i64 = 5;
const BEAT: Duration = Duration::from_secs(1);
/// Each key is this and an address, and holds the certificate that its controller shows to the others.
const MEMBERS: &str = "fleet/";
/// Each key is this and the address of a controller that has been a member. It outlasts the lease, so that controllers
/// that start while etcd takes no writes still find each other.
const KNOWN: &str = "known/";
const MOST_KNOWN: usize = 32;

#[derive(Clone)]
pub struct Member(Arc<Inner>);

struct Inner {
    etcd: Arc<Etcd>,
    address: String,
    /// Its usual certificate is only a server's. This one lasts as long as the process.
    client: CertifiedKey<KeyPair>,
    members_changed: Notify,
    /// The controllers that are heard, and are no members.
    guests: Mutex<BTreeSet<String>>,
    /// Whether its address sorts first, which makes it the one that folds the log.
    is_first: AtomicBool,
}

impl Member {
    pub fn new(etcd: Arc<Etcd>, address: String, key: &Key) -> Result<Self, Error> {
        let client = certificate::make(key, &address)?;
        Ok(Self(Arc::new(Inner {
            etcd,
            address,
            client,
            members_changed: Notify::new(),
            guests: Mutex::default(),
            is_first: false.into(),
        })))
    }

    pub async fn join(
        &self,
        fabric: &Shared,
        tls_dir: &Arc<Path>,
        tasks: &mut JoinSet<()>,
    ) -> Result<(), Error> {
        self.enrol().await?;
        fabric.lock().await.set_members(self.others().await?);
        let links = Links::new(self.clone(), fabric.clone(), tls_dir.clone());
        tasks.spawn(self.clone().stay(fabric.clone(), links));
        tasks.spawn(self.clone().follow(fabric.clone()));
        let own = self.0.clone();
        tasks.spawn(async move { fold_now_and_then(&own.etcd, || own.is_first.load(Relaxed)).await });
        Ok(())
    }

    /// Spares the others the wait for its lease to run out.
    pub async fn leave(&self) {
        let lease = self.0.etcd.lease.load(Relaxed);
        let revoke = self.0.etcd.call(|mut client| async move { client.lease_revoke(lease).await });
        let _ = timeout(BEAT, revoke).await;
    }

    /// While etcd refuses writes it goes on as a guest of the others, and tries again at each beat.
    async fn enrol(&self) -> Result<(), Error> {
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

    /// The latest to enrol comes first.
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
        let Inner { etcd, guests, .. } = &*self.0;
        etcd.read_alarms().await;
        let known = if etcd.is_refusing() { self.known().await.unwrap_or_default() } else { Vec::new() };
        guests.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().chain(known).collect()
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
            self.enrol().await?;
        }
        // Another that has the same address stays in the list, as one that is never heard.
        members.retain(|_, certificate| certificate[..] != client.cert.der()[..]);
        Ok(members)
    }

    async fn stay(self, fabric: Shared, mut links: Links) {
        let mut trouble = Trouble::default();
        loop {
            let (etcd, members) = (&self.0.etcd, self.others().await);
            let has_turn = members.is_ok()
                && etcd.get(etcd.turn_of(&self.0.address), None).await.is_ok_and(|found| !found.is_empty());
            let mut dialled = if members.is_ok() { self.non_members().await } else { BTreeSet::new() };
            let members = members.and_then(|members| {
                dialled.extend(members.keys().cloned());
                links.keep(&dialled);
                // One that could not enrol sees the key of its own last run, until that lease ends.
                let is_twin = members.contains_key(&self.0.address) && etcd.lease.load(Relaxed) != 0;
                let (own, fabric) = (self.0.clone(), fabric.clone());
                // The lease must not wait for the lock.
                tokio::spawn(async move {
                    let mut fabric = fabric.lock().await;
                    fabric.set_members(members);
                    *own.guests.lock().unwrap_or_else(PoisonError::into_inner) = fabric.guests();
                    if has_turn {
                        fabric.suspect_turn();
                    }
                });
                let twin = || {
                    Error::Refused(
                        "another controller has this one's address; give each an --advertise".into(),
                    )
                };
                if is_twin { Err(twin()) } else { Ok(()) }
            });
            trouble.tell("this controller's place in the fleet is in doubt", members);
            let _ = timeout(BEAT, self.0.members_changed.notified()).await;
        }
    }

    /// The watch only says when to look. So one that is compacted, cancelled or silent costs a second at most.
    async fn follow(self, fabric: Shared) {
        let (etcd, mut trouble) = (&self.0.etcd, Trouble::default());
        let (first, head_key) = (etcd.key(MEMBERS), etcd.key("head"));
        loop {
            let watch = etcd.call(|mut client| {
                let (first, options) =
                    (first.clone(), WatchOptions::new().with_range(format!("{head_key}\0")));
                async move { client.watch(first, Some(options)).await }
            });
            let (Ok(mut watch), moves) = (watch.await, etcd.moves()) else {
                tokio::time::sleep(BEAT).await;
                continue;
            };
            let mut told = None;
            while etcd.moves() == moves {
                let head = match told.take() {
                    Some(head) => Ok(head),
                    None => etcd.head().await,
                };
                if let Ok(head) = head {
                    let followed = fabric.lock().await.follow(&head);
                    trouble.tell("cannot follow the store", followed);
                }
                match timeout(BEAT, watch.message()).await {
                    Ok(Ok(Some(message))) if !message.canceled() => {
                        for changed in message.events().iter().filter_map(|event| event.kv()) {
                            match changed.key() == head_key.as_bytes() {
                                true => told = Some(changed.value().to_vec()),
                                false => self.0.members_changed.notify_one(),
                            }
                        }
                    }
                    Ok(_) => break,
                    Err(_) => {}
                }
            }
            tokio::time::sleep(BEAT / 10).await;
        }
    }
}
