//! A client of an etcd cluster. Each request goes to one member, and to the next if that fails.

use std::error::Error as _;
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions, Txn, TxnOp, TxnOpResponse};
use etcd_client::{DeleteOptions, GetOptions, KeyValue, TxnResponse};
use southd_protocol::text::OneLine;

use crate::Error;

/// How long one member has to answer.
const ATTEMPT: Duration = Duration::from_millis(1500);
/// How long a request is tried in all. It is longer than an election, and shorter than the agents' idle timeout.
const CALL_TIMEOUT: Duration = Duration::from_secs(4);
const ANSWER_BYTES: usize = 64 << 20;
const OVER_QUOTA: &str = "etcd is over its quota (database space exceeded); compact and defragment it, and disarm its NOSPACE alarm";

#[derive(clap::Args)]
pub struct EtcdFlags {
    /// Keep the store in etcd, shared with other controllers; give each member's URL
    #[arg(long, value_name = "URL", num_args = 1.., value_delimiter = ',')]
    pub etcd: Vec<String>,
    /// For https: ca.pem, and cert.pem and key.pem if etcd asks for them
    #[arg(long, value_name = "DIR", requires = "etcd")]
    etcd_tls_dir: Option<PathBuf>,
    /// What all of its keys begin with
    #[arg(long, value_name = "PREFIX", default_value = "/southd/")]
    etcd_prefix: String,
}

pub struct Etcd {
    members: Vec<(String, Client)>,
    prefix: String,
    /// How often the client has switched to the next member.
    switches: AtomicUsize,
    /// Since when no member has answered, and why.
    outage: Mutex<Option<(Instant, String)>>,
    /// Why etcd refuses writes, while it still answers reads.
    refusal: Mutex<Option<String>>,
    /// The etcd lease that this controller's own keys expire with, or 0.
    pub lease: AtomicI64,
}

/// Runs a future from code that cannot await. Other tasks move to another thread meanwhile.
pub fn wait_for<T>(future: impl Future<Output = T>) -> T {
    tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(future))
}

impl EtcdFlags {
    fn options(&self) -> Result<ConnectOptions, Error> {
        // A member that is cut off from the rest then says so at once, and ends its watches.
        let options =
            ConnectOptions::new().with_require_leader(true).with_keep_alive(2 * CALL_TIMEOUT, CALL_TIMEOUT);
        let Some(directory) = &self.etcd_tls_dir else {
            return match self.etcd.iter().find(|url| !url.starts_with("http://")) {
                Some(url) => {
                    Err(Error::Refused(format!("--etcd {url:?} needs http:// or an --etcd-tls-dir")))
                }
                None => Ok(options),
            };
        };
        let read =
            |name| std::fs::read(directory.join(name)).map_err(Error::file("read", &directory.join(name)));
        let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read("ca.pem")?));
        if directory.join("cert.pem").exists() {
            tls = tls.identity(Identity::from_pem(read("cert.pem")?, read("key.pem")?));
        }
        Ok(options.with_tls(tls))
    }
}

fn explain(error: &etcd_client::Error) -> String {
    let (mut message, first) = match error {
        etcd_client::Error::GRpcStatus(status) => (status.message().to_owned(), status.source()),
        etcd_client::Error::TransportError(error) => (error.to_string(), error.source()),
        other => (other.to_string(), None),
    };
    let root = std::iter::successors(first, |cause| (*cause).source()).last();
    message.extend(root.map(|root| format!(": {root}")));
    OneLine(&message).to_string()
}

/// Whether another member would refuse the request too. These are gRPC's codes for a bad request, no permission, no space, no login.
fn is_final(error: &etcd_client::Error) -> bool {
    matches!(error, etcd_client::Error::GRpcStatus(status) if matches!(status.code() as i32, 3 | 7 | 8 | 16))
}

impl Etcd {
    pub async fn new(flags: &EtcdFlags) -> Result<Self, Error> {
        let (options, mut members) = (flags.options()?, Vec::new());
        for url in &flags.etcd {
            let client = Client::connect([url], Some(options.clone())).await;
            let refused = |error| Error::Refused(format!("--etcd {url:?}: {}", explain(&error)));
            members.push((url.clone(), client.map_err(refused)?));
        }
        let prefix = flags.etcd_prefix.clone();
        let (outage, refusal) = Default::default();
        Ok(Self { members, prefix, switches: 0.into(), outage, refusal, lease: 0.into() })
    }

    pub fn name(&self) -> String {
        let urls: Vec<_> = self.members.iter().map(|(url, _)| url.as_str()).collect();
        format!("{} in etcd at {}", self.prefix, urls.join(","))
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// The key by which a controller holds the write lock.
    pub fn write_lock_key(&self, controller: &str) -> String {
        self.key(&format!("turns/{controller}"))
    }

    /// A number that changes whenever requests begin to go to another member.
    pub fn switches(&self) -> usize {
        self.switches.load(Relaxed)
    }

    fn member(&self, switches: usize) -> Result<&(String, Client), Error> {
        let member = switches.checked_rem(self.members.len()).and_then(|index| self.members.get(index));
        member.ok_or_else(|| Error::Refused("--etcd names no member".into()))
    }

    fn outage(&self) -> MutexGuard<'_, Option<(Instant, String)>> {
        self.outage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long no member has answered. It is `None` while one does.
    pub fn out_for(&self) -> Option<Duration> {
        self.outage().as_ref().map(|(since, _)| since.elapsed())
    }

    fn refusal(&self) -> MutexGuard<'_, Option<String>> {
        self.refusal.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_refusing(&self) -> bool {
        self.refusal().is_some()
    }

    /// Why it takes no writes, if it does not.
    pub fn fault(&self) -> Option<String> {
        self.check().err().map(|outage| outage.to_string()).or_else(|| self.refusal().clone())
    }

    /// Remembers whether etcd has refused a write.
    pub fn note_write(&self, written: Result<(), Error>) -> Result<(), Error> {
        match written {
            Ok(()) => *self.refusal() = None,
            Err(Error::Store(cause)) => {
                *self.refusal() = Some(cause.clone());
                return Err(Error::Unwritable { store: self.name(), cause });
            }
            Err(_) => {}
        }
        written
    }

    /// Lets a controller that has nothing to write learn that etcd is over its quota.
    pub async fn read_alarms(&self) {
        // One attempt, whose failure means nothing: a proxy may not pass this request on.
        let Ok((_, client)) = self.member(self.switches()) else { return };
        let Ok(Ok(status)) = tokio::time::timeout(ATTEMPT, client.clone().status()).await else { return };
        if status.errors().iter().any(|alarm| alarm.contains("NOSPACE")) {
            *self.refusal() = Some(OVER_QUOTA.into());
        }
    }

    /// Fails at once during an outage. Callers that hold the lock use it, so as not to wait for a timeout.
    pub fn check(&self) -> Result<(), Error> {
        self.outage().as_ref().map_or(Ok(()), |(_, cause)| Err(Error::Unreachable(cause.clone())))
    }

    /// Sends a request to one member after another, until one answers. It may be carried out more than once.
    pub async fn call<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let (started, mut attempts) = (Instant::now(), 0);
        loop {
            let switches = self.switches();
            let (url, client) = self.member(switches)?;
            let cause = match tokio::time::timeout(ATTEMPT, request(client.clone())).await {
                Ok(Ok(answer)) => {
                    self.outage().take().inspect(|_| tracing::info!("etcd answers again"));
                    return Ok(answer);
                }
                Ok(Err(error)) if explain(&error).contains("database space exceeded") => {
                    return Err(Error::Store(OVER_QUOTA.into()));
                }
                Ok(Err(error)) if is_final(&error) => {
                    return Err(Error::Store(format!("etcd at {url}: {}", explain(&error))));
                }
                Ok(Err(error)) => format!("{url}: {}", explain(&error)),
                Err(_) => format!("{url} has not answered in {ATTEMPT:?}"),
            };
            let _ = self.switches.compare_exchange(switches, switches + 1, Relaxed, Relaxed);
            attempts += 1;
            // One attempt may have been slow only because this process was paused.
            if started.elapsed() > CALL_TIMEOUT && attempts > 1 {
                self.outage().get_or_insert((started, cause.clone()));
                return Err(Error::Unreachable(cause));
            }
            tokio::time::sleep(ATTEMPT / 30).await;
        }
    }

    pub async fn transact(&self, transaction: Txn) -> Result<TxnResponse, Error> {
        self.call(|client| {
            let (mut keys, transaction) = (client.kv_client(), transaction.clone());
            keys = keys.max_decoding_message_size(ANSWER_BYTES);
            async move { keys.txn(transaction).await }
        })
        .await
    }

    pub async fn run(&self, operations: impl Into<Vec<TxnOp>>) -> Result<Vec<KeyValue>, Error> {
        Ok(found(&self.transact(Txn::new().and_then(operations)).await?))
    }

    pub async fn get(&self, key: String, options: Option<GetOptions>) -> Result<Vec<KeyValue>, Error> {
        self.read(&[(key, options.unwrap_or_default())]).await
    }

    /// What these ranges hold at one revision. It is no transaction, as etcd over its quota refuses even one that only reads.
    pub async fn read(&self, ranges: &[(String, GetOptions)]) -> Result<Vec<KeyValue>, Error> {
        self.call(|client| async move {
            let mut keys = client.kv_client().max_decoding_message_size(ANSWER_BYTES);
            // Revision 0 is the latest.
            let (mut all, mut revision) = (Vec::new(), 0);
            for (key, options) in ranges {
                let mut found = keys.get(key.as_str(), Some(options.clone().with_revision(revision))).await?;
                if revision == 0 {
                    revision = found.header().map_or(0, |header| header.revision());
                }
                all.extend(found.take_kvs());
            }
            Ok(all)
        })
        .await
    }

    /// Deletes keys. Unlike a transaction, it works while etcd is over its quota.
    pub async fn delete(&self, key: &str, options: Option<DeleteOptions>) -> Result<(), Error> {
        let delete = |mut client: Client| {
            let options = options.clone();
            async move { client.delete(key, options).await }
        };
        self.call(delete).await.map(drop)
    }

    /// The value of the key `head`, which names the latest batch in the log.
    pub async fn head(&self) -> Result<Vec<u8>, Error> {
        self.check()?;
        Ok(self.get(self.key("head"), None).await?.first().map(|it| it.value().to_vec()).unwrap_or_default())
    }
}

/// What the reads of a transaction found, in their order.
pub(super) fn found(response: &TxnResponse) -> Vec<KeyValue> {
    let reads = response.op_responses().into_iter().flat_map(|response| match response {
        TxnOpResponse::Get(mut read) => read.take_kvs(),
        _ => Vec::new(),
    });
    reads.collect()
}
