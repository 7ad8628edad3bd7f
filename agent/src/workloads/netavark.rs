//! The plugin for netavark, podman's network backend. It connects a container to its NIC with a veth.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use southd_kernel::delete_port;
use southd_protocol::text::quoted;

use super::container::{Attachment, Code, Failure, INPUT_BYTES, port_name, run_dir};
use crate::Error;

#[derive(clap::Subcommand)]
pub enum Subcommand {
    /// Show the plugin's version.
    #[command(after_help = "Example: southd netavark info")]
    Info,
    /// Check and complete a new network's configuration.
    #[command(after_help = "Example: southd netavark create <network.json")]
    Create,
    /// Connect a container.
    #[command(after_help = "Example: southd netavark setup /run/netns/web-1 <request.json")]
    Setup {
        /// The container's network namespace
        netns: PathBuf,
    },
    /// Disconnect a container.
    #[command(after_help = "Example: southd netavark teardown /run/netns/web-1 <request.json")]
    Teardown {
        /// The container's network namespace
        netns: PathBuf,
    },
}

type Options = Option<BTreeMap<String, String>>;

/// The keys of `podman network create --opt`.
const OPTIONS: [&str; 3] = ["nic", "run_dir", "wait_seconds"];

/// The input of `setup` and `teardown`.
#[derive(Deserialize)]
struct Request {
    container_id: String,
    container_name: String,
    port_mappings: Option<Vec<Value>>,
    network: Network,
    network_options: PerContainer,
}

#[derive(Deserialize)]
struct Network {
    options: Options,
    subnets: Option<Vec<Value>>,
}

#[derive(Deserialize)]
struct PerContainer {
    interface_name: String,
    static_ips: Option<Vec<Value>>,
    static_mac: Option<Value>,
    options: Options,
}

fn invalid(message: impl Into<String>) -> Failure {
    Failure(Code::InvalidConfiguration, message.into())
}

fn parse<T: DeserializeOwned>(input: &[u8]) -> Result<T, Failure> {
    serde_json::from_slice(input)
        .map_err(|error| invalid(format!("the input, of at most 1 MiB: {}", quoted(&error.to_string()))))
}

fn read_input() -> Result<Vec<u8>, Failure> {
    let mut input = Vec::new();
    io::stdin().take(INPUT_BYTES).read_to_end(&mut input).map_err(|error| invalid(error.to_string()))?;
    Ok(input)
}

impl Network {
    fn option(&self, name: &str) -> Option<&String> {
        self.options.as_ref()?.get(name)
    }

    fn wait_seconds(&self) -> Result<Option<u16>, Failure> {
        let parse = |text: &String| {
            text.parse()
                .map_err(|_| invalid(format!("wait_seconds {} is not a number of seconds", quoted(text))))
        };
        self.option("wait_seconds").map(parse).transpose()
    }
}

fn create(input: &[u8]) -> Result<Value, Failure> {
    let (network, mut config) = (parse::<Network>(input)?, parse::<serde_json::Map<String, Value>>(input)?);
    if let Some(name) =
        network.options.iter().flat_map(BTreeMap::keys).find(|name| !OPTIONS.contains(&name.as_str()))
    {
        return Err(invalid(format!("the option {} is none of {}", quoted(name), OPTIONS.join(", "))));
    }
    if network.subnets.as_ref().is_some_and(|subnets| !subnets.is_empty()) {
        return Err(invalid("a container gets its addresses from its NIC, so the network takes no --subnet"));
    }
    network.wait_seconds()?;
    // podman's DNS server listens on the host, which a guest cannot reach.
    config.extend([("ipam_options".into(), json!({"driver": "none"})), ("dns_enabled".into(), json!(false))]);
    Ok(config.into())
}

async fn setup(request: Request, netns: &Path) -> Result<Value, Failure> {
    let Request { container_id, container_name, port_mappings, network, network_options: own } = request;
    if port_mappings.is_some_and(|ports| !ports.is_empty()) {
        return Err(invalid(
            "--publish does not work here; give the NIC an inboundNatRule or a public address",
        ));
    }
    if own.static_ips.is_some_and(|addresses| !addresses.is_empty()) || own.static_mac.is_some() {
        return Err(invalid(
            "a container gets its addresses and its MAC from its NIC, so it takes no --ip or --mac-address",
        ));
    }
    let nic = network.option("nic").or(own.options.as_ref().and_then(|options| options.get("nic")));
    let run_dir = run_dir(network.option("run_dir").map(Into::into))?;
    let attachment =
        Attachment::new(&container_id, &own.interface_name, netns, nic.unwrap_or(&container_name), run_dir)?;
    let port = attachment.add(network.wait_seconds()?).await?;
    let subnet = |address: &ipnet::IpNet| json!({"ipnet": address, "gateway": port.routers.iter().find(|it| address.contains(*it))});
    let subnets: Vec<_> = port.addresses.iter().map(subnet).collect();
    Ok(json!({
        "dns_search_domains": Vec::from_iter(&port.domain),
        "dns_server_ips": port.dns_servers,
        "interfaces": {own.interface_name: {"mac_address": port.mac, "subnets": subnets}},
    }))
}

impl Subcommand {
    async fn execute(self) -> Result<Option<Value>, Failure> {
        match self {
            Self::Info => Ok(Some(json!({"version": env!("CARGO_PKG_VERSION"), "api_version": "1.0.0"}))),
            Self::Create => create(&read_input()?).map(Some),
            Self::Setup { netns } => setup(parse(&read_input()?)?, &netns).await.map(Some),
            Self::Teardown { .. } => {
                let request: Request = parse(&read_input()?)?;
                Ok(delete_port(&port_name(&request.container_id, &request.network_options.interface_name))
                    .await
                    .map(|()| None)?)
            }
        }
    }

    pub async fn run(self) -> Result<(), Error> {
        match self.execute().await {
            Ok(result) => Ok(result.iter().try_for_each(|result| writeln!(io::stdout(), "{result}"))?),
            Err(Failure(_, message)) => {
                writeln!(io::stdout(), "{}", json!({"error": message}))?;
                Err(Error::Incomplete(message))
            }
        }
    }
}
