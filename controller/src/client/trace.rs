//! `southd-controller trace`, which starts a `ConnectivityCheck` and prints its result.

use std::io::Write;
use std::time::Duration;

use axum::http::Method;
use serde_json::{Value, json};
use southd_daemon::Output;
use southd_protocol::diagnosis::{End, Protocol};
use southd_protocol::resources::{Nic, Typed};
use southd_protocol::text::OneLine;
use southd_protocol::{Id, ResourceRef, read};

use super::rest::Client;
use crate::{Error, api};

const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[group(skip)]
pub struct Trace {
    /// The NIC that sends it: its resourceId or resourceRef
    #[arg(long, value_parser = nic)]
    nic: Id,
    /// Its destination
    #[arg(long, value_name = "ADDRESS[:PORT]")]
    to: End,
    /// tcp, udp or icmp [default: tcp with a port, and icmp without]
    #[arg(long)]
    protocol: Option<Protocol>,
}

fn nic(text: &str) -> Result<Id, String> {
    text.parse::<ResourceRef>()
        .map(|it| it.id)
        .or_else(|_| text.parse())
        .map_err(|error| format!("it {error}"))
}

impl Trace {
    async fn request(&self, client: &Client) -> Result<Value, Error> {
        let name = format!("/networkInterfaces/{}", self.nic.as_str());
        let document =
            read::stored(client.fetch(&name).await?).ok().and_then(|entry| entry.into_result().ok());
        let own = document.as_ref().and_then(|it| Nic::of(&it.resource)?.primary(self.to.address.is_ipv4()));
        let own =
            own.ok_or_else(|| Error::Refused(format!("the NIC {} has no address of that family", self.nic)))?;
        let mut properties = json!({
            "senderIpAddress": own.address,
            "receiverIpAddress": self.to.address,
            "receiverPort": self.to.port,
            "protocol": self.protocol.unwrap_or(if self.to.port.is_some() { Protocol::Tcp } else { Protocol::Icmp }),
        });
        let is_virtual = own.subnet.network.kind == southd_protocol::Kind::VirtualNetworks;
        properties[if is_virtual { "senderVirtualNetwork" } else { "senderLogicalNetwork" }] =
            json!({"resourceRef": own.subnet.network});
        Ok(json!({"properties": properties}))
    }

    pub async fn run(&self, client: &Client, output: Output) -> Result<(), Error> {
        let (path, body) =
            (api::path_of("diagnostics/ConnectivityCheck"), self.request(client).await?.to_string());
        let (_, action) =
            client.call::<Value>(Method::PUT, &path, body).await?.map_err(|it| client.refused(&it))?;
        let link =
            action["properties"]["connectivityCheckResult"]["resourceRef"].as_str().unwrap_or_default();
        // This needs no timeout, as the controller has one for each check.
        let result = loop {
            match client.fetch(link).await?["properties"]["result"].clone() {
                result if result["status"] == "InProgress" => tokio::time::sleep(POLL).await,
                result => break result,
            }
        };
        let has_passed = result["status"] == "Success";
        output.print(&result, |out| {
            let nodes = result["nodeOutput"].as_array().into_iter().flatten();
            for line in nodes.flat_map(|node| node["traceOutput"].as_array()).flatten() {
                writeln!(out, "{}", OneLine(line.as_str().unwrap_or_default()))?;
            }
            match (has_passed, result["roundTripTimeMSec"].as_u64()) {
                (true, Some(millis @ 1..)) => {
                    writeln!(out, "Success: a real packet was answered in {millis} ms.")
                }
                (true, _) => writeln!(out, "Success."),
                _ => {
                    writeln!(out, "Failure: {}", OneLine(result["errorMessage"].as_str().unwrap_or_default()))
                }
            }
        })?;
        if has_passed { Ok(()) } else { Err(Error::Diagnosed) }
    }
}
