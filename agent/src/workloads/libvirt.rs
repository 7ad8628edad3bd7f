//! The libvirt hook for QEMU, which makes and removes a VM's taps.
//!
//! southd makes the taps itself, because one that libvirt makes would have no filters until its guest was already
//! running.
//!
//! libvirt enforces `<bandwidth>` with qdiscs that cannot exist beside southd's. So such a tap stays down and is no port
//! until libvirt has added them. They are then removed, and southd enforces the same limits.

use std::io::{self, Read};
use std::path::Path;

use roxmltree::{Document, Node};
use serde_json::json;
use southd_daemon::Output;
use southd_kernel::{
    LinkKind, clear_qdiscs, delete_port, find_port, make_tap, raise_port, set_alias, tag_port,
};
use southd_protocol::text::quoted;
use southd_protocol::{Id, Mac};
use southd_tables::kernel::PortTags;

use super::port::{TIMEOUT, alias_for, await_port, port};
use crate::Error;
use crate::config::DirectoryFlags;
use crate::control::reports::ports::{PortState, with_colons};

/// An interface whose alias begins with this is southd's. The rest names its NIC.
const ALIAS: &str = "ua-southd-";
/// The alias of a tap that waits for libvirt to add its qdiscs begins with this.
const PENDING: &str = "southd-pending:";
const XML_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Call {
    /// The domain's name
    domain: String,
    /// Such as prepare, migrate or release
    operation: String,
    /// What else libvirt gives
    #[arg(value_name = "ARGUMENT")]
    rest: Vec<String>,
}

struct Interface {
    nic: Id,
    tap: String,
    mac: Option<Mac>,
    is_multi_queue: bool,
    /// The inbound and the outbound limit in Mbit/s, or 0 for none, if it has a `<bandwidth>`.
    limits: Option<[u32; 2]>,
}

fn setting<'a>(interface: Node<'a, '_>, element: &str, name: &str) -> Option<&'a str> {
    interface.children().find(|child| child.has_tag_name(element))?.attribute(name)
}

/// The averages of a `<bandwidth>`. libvirt gives them in kilobytes a second.
fn limits(bandwidth: Node<'_, '_>) -> [u32; 2] {
    let kilobytes = |way| setting(bandwidth, way, "average")?.parse::<u64>().ok();
    ["inbound", "outbound"]
        .map(|way| kilobytes(way).unwrap_or(0).div_ceil(125).try_into().unwrap_or(u32::MAX))
}

fn interfaces(xml: &str) -> Result<Vec<Interface>, Error> {
    let document =
        Document::parse(xml).map_err(|error| Error::Incomplete(format!("the domain's XML: {error}")))?;
    let devices = document
        .root_element()
        .children()
        .filter(|it| it.has_tag_name("devices"))
        .flat_map(|it| it.children());
    let own = devices
        .filter(|it| it.has_tag_name("interface"))
        .filter_map(|it| Some((it, setting(it, "alias", "name")?.strip_prefix(ALIAS)?)));
    let read = |(it, name): (Node<'_, '_>, &str)| {
        let unfit = |why: &str| Error::Incomplete(format!("the interface of the NIC {} {why}", quoted(name)));
        let is_ours =
            it.attribute("type") == Some("ethernet") && setting(it, "target", "managed") == Some("no");
        let tap = setting(it, "target", "dev").filter(|_| is_ours);
        Ok(Interface {
            nic: name.parse().map_err(|_| unfit("names no NIC"))?,
            tap: tap
                .ok_or_else(|| unfit("needs type='ethernet' and <target dev='NAME' managed='no'/>"))?
                .into(),
            mac: setting(it, "mac", "address").and_then(|mac| mac.parse().ok()),
            is_multi_queue: setting(it, "driver", "queues").and_then(|it| it.parse::<u32>().ok()) > Some(1),
            limits: it.children().find(|child| child.has_tag_name("bandwidth")).map(limits),
        })
    };
    own.map(read).collect()
}

impl Interface {
    fn pending_alias(&self) -> String {
        format!("{PENDING}{}", self.nic.as_str())
    }

    /// Whether its tap is there. Another interface of that name is an error, and so is a tap that a running VM has open.
    async fn exists(&self) -> Result<bool, Error> {
        let taken =
            |by: &str| Err(Error::Incomplete(format!("the interface {:?} exists, and is {by}", self.tap)));
        match find_port(&self.tap).await? {
            Some(link)
                if link.kind != LinkKind::Tap
                    || ![alias_for(&self.nic), self.pending_alias()].contains(&link.alias) =>
            {
                taken(&format!("not the tap of the NIC {}", self.nic))
            }
            Some(link) if link.has_carrier => taken("in use by another VM"),
            found => Ok(found.is_some()),
        }
    }

    /// Makes the tap, and waits until it is programmed. It does not wait for a VM that `is_arriving` by migration,
    /// whose NIC stays on the old host until the VM has left.
    async fn prepare(&self, run_dir: &Path, is_arriving: bool) -> Result<(), Error> {
        let exists = self.exists().await?;
        if !exists {
            make_tap(&self.tap, &alias_for(&self.nic), self.is_multi_queue).await?;
        }
        if exists && self.limits.is_some() {
            // The hook is called twice for a VM that arrives, and a VM that died may have left its tap.
            delete_port(&self.tap).await?;
            make_tap(&self.tap, &alias_for(&self.nic), self.is_multi_queue).await?;
        }
        let port = match exists || is_arriving {
            true => port(run_dir, &self.tap).await?,
            false => await_port(run_dir, &self.tap, &[PortState::Down], TIMEOUT).await?,
        };
        if let Some(mac) = port.mac.filter(|own| self.mac.map(with_colons).as_ref() != Some(own)) {
            return Err(Error::Incomplete(format!(
                "the interface of the NIC {} needs <mac address='{mac}'/>",
                self.nic
            )));
        }
        if self.limits.is_none() {
            return Ok(raise_port(&self.tap, None).await?);
        }
        // A new tap is the surest way to have none of southd's qdiscs.
        delete_port(&self.tap).await?;
        Ok(make_tap(&self.tap, &self.pending_alias(), self.is_multi_queue).await?)
    }

    /// Makes a tap that has waited for libvirt's qdiscs a port, with the same limits.
    async fn take_over(&self, run_dir: &Path) -> Result<(), Error> {
        let tap = find_port(&self.tap).await?.filter(|tap| tap.alias == self.pending_alias());
        let Some((tap, [inbound, outbound])) = tap.zip(self.limits) else { return Ok(()) };
        clear_qdiscs(&self.tap).await?;
        tag_port(&tap, &PortTags::limit_tag(tap.index, inbound, outbound)).await?;
        set_alias(&self.tap, |_, _| Ok::<_, Error>(alias_for(&self.nic))).await?;
        port(run_dir, &self.tap).await?;
        Ok(raise_port(&self.tap, None).await?)
    }

    async fn release(&self) -> Result<(), Error> {
        if self.exists().await.unwrap_or(false) { Ok(delete_port(&self.tap).await?) } else { Ok(()) }
    }
}

impl Call {
    /// Handles one call from libvirt. It prints nothing without `--json`, because libvirt would take any output for new
    /// XML.
    pub async fn run(self, directories: &DirectoryFlags, output: Output) -> Result<(), Error> {
        let mut xml = Vec::new();
        io::stdin().take(XML_BYTES).read_to_end(&mut xml)?;
        let (xml, operation) = (String::from_utf8_lossy(&xml), self.operation.as_str());
        // Nothing may keep a domain that has no port of southd's from starting.
        let matters =
            ["migrate", "prepare", "started", "release"].contains(&operation) && xml.contains(ALIAS);
        let all = if matters { interfaces(&xml)? } else { Vec::new() };
        for interface in &all {
            let done = match operation {
                "release" => interface.release().await,
                "started" => interface.take_over(&directories.resolve()?.run).await,
                _ => interface.prepare(&directories.resolve()?.run, operation == "migrate").await,
            };
            if let Err(error) = done {
                for interface in &all {
                    // The first error is the one to tell.
                    let _ = interface.release().await;
                }
                return Err(Error::Incomplete(format!("the domain {}: {error}", quoted(&self.domain))));
            }
        }
        Ok(output.print_json(&json!({"ports": Vec::from_iter(all.iter().map(|it| &it.tap))}))?)
    }
}
