//! Connects a container to its NIC with a veth pair. The plugins for CNI and for netavark share this.

use std::path::{Path, PathBuf};
use std::time::Duration;

use southd_kernel::{CONTAINER_PREFIX, Container, Guest, delete_port, find_port, raise_port};
use southd_protocol::text::quoted;
use southd_protocol::{Id, Mac};

use super::port::{TIMEOUT, alias_for, await_port, port};
use crate::config::DirectoryFlags;
use crate::config::nic_name::nic_name;
use crate::control;
use crate::control::messages::Question;
use crate::control::reports::ports::{PortReport, PortState, with_colons};

/// The most that a runtime may give as input.
pub(super) const INPUT_BYTES: u64 = 1 << 20;

/// The error codes of the CNI specification.
#[derive(Clone, Copy)]
pub(super) enum Code {
    IncompatibleVersion = 1,
    InvalidEnvironment = 4,
    Undecodable = 6,
    InvalidConfiguration = 7,
    TryAgainLater = 11,
    NotAvailable = 50,
    Other = 100,
}

pub(super) struct Failure(pub Code, pub String);

impl From<southd_kernel::Error> for Failure {
    fn from(error: southd_kernel::Error) -> Self {
        Self(Code::Other, error.to_string())
    }
}

/// The name of the veth's end on the host, for one interface of a container.
pub(super) fn port_name(container: &str, interface: &str) -> String {
    let hash = southd_vswitch::fingerprint(&(container, interface)).get();
    format!("{CONTAINER_PREFIX}{:011x}", hash >> 20)
}

/// The agent's run directory: the one that the network's configuration gives, or else that of the agent's settings.
pub(super) fn run_dir(given: Option<PathBuf>) -> Result<PathBuf, Failure> {
    let configured = || DirectoryFlags::default().resolve().map(|it| it.run);
    given.map_or_else(configured, Ok).map_err(|error| Failure(Code::InvalidConfiguration, error.to_string()))
}

/// One interface of a container, and its NIC.
pub(super) struct Attachment {
    /// The name of the veth's end on the host. `interface` is its end in the container.
    pub port: String,
    pub interface: String,
    nic: Id,
    container: Container,
    run_dir: PathBuf,
}

impl Attachment {
    pub fn new(
        id: &str,
        interface: &str,
        netns: &Path,
        nic: &str,
        run_dir: PathBuf,
    ) -> Result<Self, Failure> {
        let container = Container::open(netns, interface)
            .map_err(|error| Failure(Code::InvalidEnvironment, error.to_string()))?;
        let nic = nic_name(nic)
            .map_err(|why| Failure(Code::InvalidConfiguration, format!("the NIC {}: {why}", quoted(nic))))?;
        Ok(Self { port: port_name(id, interface), interface: interface.into(), nic, container, run_dir })
    }

    /// Creates the pair and waits until it passes traffic. If that fails, it removes the pair.
    pub async fn add(&self, wait_seconds: Option<u16>) -> Result<PortReport, Failure> {
        let nic = &self.nic;
        if self.container.read().await.is_ok() || find_port(&self.port).await?.is_some() {
            return Err(Failure(
                Code::Other,
                format!("the container already has {}", quoted(&self.interface)),
            ));
        }
        // Fail at once if the NIC has a port already, because a second one would never become ready.
        let ports = control::ask::<Vec<PortReport>>(&self.run_dir, Question::Ports).await;
        let is_taken = |it: &PortReport| {
            it.state == PortState::Ready && it.nic.as_ref().is_some_and(|own| own.id == *nic)
        };
        if let Some(other) = ports.unwrap_or_default().into_iter().find(is_taken).and_then(|it| it.interface)
        {
            return Err(Failure(
                Code::TryAgainLater,
                format!("the NIC {nic} is in use, at the port {other:?}"),
            ));
        }
        let added =
            self.connect(wait_seconds.map_or(TIMEOUT, |seconds| Duration::from_secs(seconds.into()))).await;
        if added.is_err() {
            // The first error is the one to tell.
            let _ = delete_port(&self.port).await;
        }
        added
    }

    async fn connect(&self, timeout: Duration) -> Result<PortReport, Failure> {
        let nic = &self.nic;
        let reach = async |state| {
            let port = await_port(&self.run_dir, &self.port, &[state], timeout).await;
            port.map_err(|error| Failure(Code::TryAgainLater, error.to_string()))
        };
        self.container.plug(&self.port, &alias_for(nic)).await?;
        let port = reach(PortState::Down).await?;
        let (mac, mtu) = port.mac.as_ref().and_then(|it| it.parse::<Mac>().ok()).zip(port.mtu).unzip();
        let (mac, mtu) =
            mac.zip(mtu).ok_or_else(|| Failure(Code::Other, format!("the NIC {nic} has no MAC")))?;
        raise_port(&self.port, Some(mtu)).await?;
        self.container
            .configure(&Guest { mac: mac.0, mtu, addresses: &port.addresses, routers: &port.routers })
            .await?;
        reach(PortState::Ready).await?;
        Ok(port)
    }

    /// Fails unless the container still has its NIC's MAC and addresses, on a port that passes traffic.
    pub async fn check(&self) -> Result<(), Failure> {
        let amiss = |message| Err(Failure(Code::Other, message));
        let port =
            port(&self.run_dir, &self.port).await.map_err(|error| Failure(Code::Other, error.to_string()))?;
        let (link, addresses) = self.container.read().await?;
        let (alias, held) = (alias_for(&self.nic), find_port(&self.port).await?.map(|link| link.alias));
        match port.addresses.iter().find(|address| !addresses.contains(address)) {
            _ if port.state != PortState::Ready => {
                amiss(format!("its port is {}: {}", port.state, port.reasons.join("; ")))
            }
            _ if held != Some(alias) => amiss("its port is another NIC's".into()),
            Some(address) => amiss(format!("the container lacks the NIC's address {address}")),
            None if port.mac != Some(with_colons(Mac(link.mac))) => {
                amiss("the container lacks the NIC's MAC".into())
            }
            None => Ok(()),
        }
    }
}
