//! The CNI plugin, which connects a container to its NIC with a veth. A runtime calls the binary with no arguments, and
//! with `CNI_COMMAND` set.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use southd_kernel::{CONTAINER_PREFIX, Container, Guest, delete_port, find_port, raise_port};
use southd_protocol::text::quoted;
use southd_protocol::{Id, Mac};

use super::port::{TIMEOUT, alias_for, await_port, port};
use crate::config::DirectoryFlags;
use crate::config::nic_name::nic_name;
use crate::control::messages::Question;
use crate::control::reports::ports::{PortReport, PortState, with_colons};
use crate::{Error, control};

const VERSIONS: [&str; 4] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0"];
const LATEST: &str = "1.0.0";
const INPUT_BYTES: u64 = 1 << 20;

/// The error codes of the CNI specification.
#[derive(Clone, Copy)]
enum Code {
    IncompatibleVersion = 1,
    InvalidEnvironment = 4,
    Undecodable = 6,
    InvalidConfiguration = 7,
    TryAgainLater = 11,
    Other = 100,
}

struct Failure(Code, String);

impl From<southd_kernel::Error> for Failure {
    fn from(error: southd_kernel::Error) -> Self {
        Self(Code::Other, error.to_string())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Network {
    cni_version: String,
    nic: Option<String>,
    run_dir: Option<PathBuf>,
    wait_seconds: Option<u16>,
    prev_result: Option<Value>,
}

pub fn is_called() -> bool {
    std::env::args_os().len() == 1 && std::env::var_os("CNI_COMMAND").is_some()
}

pub async fn run() -> Result<(), Error> {
    let mut input = Vec::new();
    io::stdin().take(INPUT_BYTES).read_to_end(&mut input)?;
    let given: Value = serde_json::from_slice(&input).unwrap_or_default();
    let version = given["cniVersion"].as_str().filter(|it| VERSIONS.contains(it)).unwrap_or(LATEST);
    match execute(&input, version).await {
        Ok(result) => Ok(result.iter().try_for_each(|result| writeln!(io::stdout(), "{result}"))?),
        Err(Failure(code, message)) => {
            writeln!(
                io::stdout(),
                "{}",
                json!({"cniVersion": version, "code": code as u32, "msg": message})
            )?;
            Err(Error::Incomplete(message))
        }
    }
}

fn variable(name: &str) -> Result<String, Failure> {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty());
    value.ok_or_else(|| Failure(Code::InvalidEnvironment, format!("{name} is not set")))
}

async fn execute(input: &[u8], version: &str) -> Result<Option<Value>, Failure> {
    let command = variable("CNI_COMMAND")?;
    if command == "VERSION" {
        return Ok(Some(json!({"cniVersion": version, "supportedVersions": VERSIONS})));
    }
    let undecodable =
        |error| format!("the network's configuration, of at most 1 MiB: {}", quoted(&format!("{error}")));
    let network: Network =
        serde_json::from_slice(input).map_err(|error| Failure(Code::Undecodable, undecodable(error)))?;
    if network.cni_version != version {
        let message =
            format!("cniVersion {} is none of {}", quoted(&network.cni_version), VERSIONS.join(", "));
        return Err(Failure(Code::IncompatibleVersion, message));
    }
    let interface = variable("CNI_IFNAME")?;
    let hash = southd_vswitch::fingerprint(&(variable("CNI_CONTAINERID")?, &interface)).get();
    let name = format!("{CONTAINER_PREFIX}{:011x}", hash >> 20);
    match command.as_str() {
        "DEL" => Ok(delete_port(&name).await.map(|()| None)?),
        "ADD" => Attachment::new(&network, name, interface)?.add().await.map(Some),
        "CHECK" => Attachment::new(&network, name, interface)?.check().await.map(|()| None),
        _ => Err(Failure(Code::InvalidEnvironment, format!("CNI_COMMAND {} is not known", quoted(&command)))),
    }
}

struct Attachment<'a> {
    network: &'a Network,
    /// The name of the veth's end on the host. `interface` is its end in the container.
    port: String,
    interface: String,
    sandbox: String,
    container: Container,
    run_dir: PathBuf,
}

impl<'a> Attachment<'a> {
    fn new(network: &'a Network, port: String, interface: String) -> Result<Self, Failure> {
        let sandbox = variable("CNI_NETNS")?;
        let container = Container::open(Path::new(&sandbox), &interface)
            .map_err(|error| Failure(Code::InvalidEnvironment, format!("CNI_NETNS {error}")))?;
        let configured = || DirectoryFlags::default().resolve().map(|it| it.run);
        let run_dir = network.run_dir.clone().map_or_else(configured, Ok);
        let run_dir = run_dir.map_err(|error| Failure(Code::InvalidConfiguration, error.to_string()))?;
        Ok(Self { network, port, interface, sandbox, container, run_dir })
    }

    /// The container's NIC: the one in the network's configuration, or in `SOUTHD_NIC`, or else the one named after its
    /// pod.
    ///
    /// Anyone may choose a pod's name in Kubernetes, so that NIC's name begins with the pod's namespace. podman passes
    /// a container's name as a pod's, with no namespace.
    fn nic(&self) -> Result<Id, Failure> {
        let arguments = variable("CNI_ARGS").unwrap_or_default();
        let argument =
            |name: &str| arguments.split(';').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let of_pod = argument("K8S_POD_NAME").map(|pod| match argument("K8S_POD_NAMESPACE") {
            Some(namespace) => format!("{namespace}.{pod}"),
            None => pod.into(),
        });
        let name = self.network.nic.clone().or(argument("SOUTHD_NIC").map(Into::into)).or(of_pod);
        let invalid = |message| Failure(Code::InvalidConfiguration, message);
        let name = name.ok_or_else(|| {
            invalid("name the NIC in the network's `nic`, or in CNI_ARGS as SOUTHD_NIC".into())
        })?;
        nic_name(&name).map_err(|why| invalid(format!("the NIC {}: {why}", quoted(&name))))
    }

    async fn add(&self) -> Result<Value, Failure> {
        let nic = self.nic()?;
        if self.container.read().await.is_ok() || find_port(&self.port).await?.is_some() {
            return Err(Failure(
                Code::Other,
                format!("the container already has {}", quoted(&self.interface)),
            ));
        }
        // Fail at once if the NIC has a port already, because a second one would never become ready.
        let ports = control::ask::<Vec<PortReport>>(&self.run_dir, Question::Ports).await;
        let is_taken = |it: &PortReport| {
            it.state == PortState::Ready && it.nic.as_ref().is_some_and(|own| own.id == nic)
        };
        if let Some(other) = ports.unwrap_or_default().into_iter().find(is_taken).and_then(|it| it.interface)
        {
            return Err(Failure(
                Code::TryAgainLater,
                format!("the NIC {nic} is in use, at the port {other:?}"),
            ));
        }
        let added = self.connect(&nic).await;
        if added.is_err() {
            // The first error is the one to tell.
            let _ = delete_port(&self.port).await;
        }
        added
    }

    async fn connect(&self, nic: &Id) -> Result<Value, Failure> {
        let timeout =
            self.network.wait_seconds.map_or(TIMEOUT, |seconds| Duration::from_secs(seconds.into()));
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
        let own = find_port(&self.port).await?.map(|link| with_colons(Mac(link.mac)));
        Ok(self.result(&port, own))
    }

    /// The CNI result: that of the earlier plugins, with this interface added.
    fn result(&self, port: &PortReport, own_mac: Option<String>) -> Value {
        let before = self.network.prev_result.clone().unwrap_or_default();
        let list = |name: &str| before[name].as_array().cloned().unwrap_or_default();
        let (mut interfaces, mut ips, mut routes) = (list("interfaces"), list("ips"), list("routes"));
        interfaces.push(json!({"name": self.port, "mac": own_mac}));
        interfaces.push(json!({"name": self.interface, "mac": port.mac, "sandbox": self.sandbox}));
        for address in &port.addresses {
            let mut ip = json!({"address": address, "interface": interfaces.len() - 1});
            port.routers
                .iter()
                .filter(|it| address.contains(*it))
                .for_each(|router| ip["gateway"] = json!(router));
            if self.network.cni_version != LATEST {
                ip["version"] = json!(if address.addr().is_ipv4() { "4" } else { "6" });
            }
            ips.push(ip);
        }
        routes.extend(
            port.routers
                .iter()
                .map(|it| json!({"dst": if it.is_ipv4() { "0.0.0.0/0" } else { "::/0" }, "gw": it})),
        );
        let dns = json!({"nameservers": port.dns_servers, "search": Vec::from_iter(&port.domain)});
        json!({"cniVersion": self.network.cni_version, "interfaces": interfaces, "ips": ips, "routes": routes, "dns": dns})
    }

    async fn check(&self) -> Result<(), Failure> {
        let amiss = |message| Err(Failure(Code::Other, message));
        let port =
            port(&self.run_dir, &self.port).await.map_err(|error| Failure(Code::Other, error.to_string()))?;
        let (link, addresses) = self.container.read().await?;
        let (alias, held) = (alias_for(&self.nic()?), find_port(&self.port).await?.map(|link| link.alias));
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
