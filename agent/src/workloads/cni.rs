//! The CNI plugin, which connects a container to its NIC with a veth. A runtime calls the binary with no arguments, and
//! with `CNI_COMMAND` set.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Value, json};
use southd_kernel::{delete_port, find_port, ports_tagged, tag_port};
use southd_protocol::Mac;
use southd_protocol::text::quoted;
use southd_tables::kernel::TAG_PREFIX;

use super::container::{Attachment, Code, Failure, INPUT_BYTES, port_name, run_dir};
use crate::control::messages::Question;
use crate::control::reports::ports::{PortReport, with_colons};
use crate::{Error, control};

const VERSIONS: [&str; 5] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"];
const LATEST: &str = "1.1.0";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Network {
    cni_version: String,
    nic: Option<String>,
    run_dir: Option<PathBuf>,
    wait_seconds: Option<u16>,
    prev_result: Option<Value>,
    #[serde(default)]
    name: String,
    /// For `GC`, the attachments that are still in use.
    #[serde(rename = "cni.dev/valid-attachments")]
    valid: Option<Vec<ValidAttachment>>,
    /// The same, under the name that the first runtimes for CNI 1.1 used.
    #[serde(rename = "cni.dev/attachments")]
    also_valid: Option<Vec<ValidAttachment>>,
}

#[derive(Deserialize)]
struct ValidAttachment {
    #[serde(rename = "containerID")]
    container_id: String,
    ifname: String,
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
    match command.as_str() {
        "ADD" => network.add().await.map(Some),
        "DEL" => Ok(delete_port(&port_name(&variable("CNI_CONTAINERID")?, &variable("CNI_IFNAME")?))
            .await
            .map(|()| None)?),
        "CHECK" => network.attachment()?.check().await.map(|()| None),
        "STATUS" => network.status().await.map(|()| None),
        "GC" => network.collect_garbage().await.map(|()| None),
        _ => Err(Failure(Code::InvalidEnvironment, format!("CNI_COMMAND {} is not known", quoted(&command)))),
    }
}

impl Network {
    /// The container's NIC: the one in the network's configuration, or in `SOUTHD_NIC`, or else the one named after its
    /// pod.
    ///
    /// Anyone may choose a pod's name in Kubernetes, so that NIC's name begins with the pod's namespace. podman passes
    /// a container's name as a pod's, with no namespace.
    fn nic(&self) -> Result<String, Failure> {
        let arguments = variable("CNI_ARGS").unwrap_or_default();
        let argument =
            |name: &str| arguments.split(';').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let of_pod = argument("K8S_POD_NAME").map(|pod| match argument("K8S_POD_NAMESPACE") {
            Some(namespace) => format!("{namespace}.{pod}"),
            None => pod.into(),
        });
        let name = self.nic.clone().or(argument("SOUTHD_NIC").map(Into::into)).or(of_pod);
        let message = "name the NIC in the network's `nic`, or in CNI_ARGS as SOUTHD_NIC";
        name.ok_or_else(|| Failure(Code::InvalidConfiguration, message.into()))
    }

    fn attachment(&self) -> Result<Attachment, Failure> {
        let (id, interface, netns) =
            (variable("CNI_CONTAINERID")?, variable("CNI_IFNAME")?, variable("CNI_NETNS")?);
        Attachment::new(&id, &interface, Path::new(&netns), &self.nic()?, run_dir(self.run_dir.clone())?)
    }

    /// The start of the tag by which `GC` knows the ports of this network from those of others.
    fn tag_prefix(&self) -> String {
        format!("{TAG_PREFIX}cni-{:016x}-", southd_vswitch::fingerprint(&self.name).get())
    }

    async fn add(&self) -> Result<Value, Failure> {
        let attachment = self.attachment()?;
        let port = attachment.add(self.wait_seconds).await?;
        let link = find_port(&attachment.port)
            .await?
            .ok_or_else(|| southd_kernel::Error::NoLink(attachment.port.clone()))?;
        tag_port(&link, &(self.tag_prefix() + &link.name)).await?;
        Ok(self.result(&attachment, &port, with_colons(Mac(link.mac)), variable("CNI_NETNS")?))
    }

    /// Fails while the agent could not program a new port.
    async fn status(&self) -> Result<(), Failure> {
        let readiness = control::ask::<String>(&run_dir(self.run_dir.clone())?, Question::Readiness).await;
        readiness.map(drop).map_err(|error| Failure(Code::NotAvailable, error.to_string()))
    }

    /// Removes this network's ports that the runtime no longer knows. One that cannot be removed stops no other.
    async fn collect_garbage(&self) -> Result<(), Failure> {
        let valid = self.valid.iter().chain(&self.also_valid).flatten();
        let valid: BTreeSet<_> = valid.map(|it| port_name(&it.container_id, &it.ifname)).collect();
        let mut result = Ok(());
        for port in ports_tagged(&self.tag_prefix()).await?.iter().filter(|port| !valid.contains(*port)) {
            result = result.and(delete_port(port).await);
        }
        Ok(result?)
    }

    /// The CNI result: that of the earlier plugins, with this interface added.
    fn result(&self, attachment: &Attachment, port: &PortReport, own_mac: String, sandbox: String) -> Value {
        let before = self.prev_result.clone().unwrap_or_default();
        let list = |name: &str| before[name].as_array().cloned().unwrap_or_default();
        let (mut interfaces, mut ips, mut routes) = (list("interfaces"), list("ips"), list("routes"));
        interfaces.push(json!({"name": attachment.port, "mac": own_mac}));
        interfaces.push(json!({"name": attachment.interface, "mac": port.mac, "sandbox": sandbox}));
        for address in &port.addresses {
            let mut ip = json!({"address": address, "interface": interfaces.len() - 1});
            port.routers
                .iter()
                .filter(|it| address.contains(*it))
                .for_each(|router| ip["gateway"] = json!(router));
            if self.cni_version.starts_with("0.") {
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
        if self.cni_version == LATEST {
            interfaces.iter_mut().rev().take(2).for_each(|interface| interface["mtu"] = json!(port.mtu));
        }
        json!({"cniVersion": self.cni_version, "interfaces": interfaces, "ips": ips, "routes": routes, "dns": dns})
    }
}
