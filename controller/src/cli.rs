//! The command line.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use southd_channel::{Identity, StatusFlags};
use southd_protocol::ResourceRef;

use crate::client::{Apply, Client};
use crate::pki::Whose;
use crate::{Error, pki, serve};

/// Keeps MS-NCNBI resources, and sends each southd agent its part of them.
#[derive(Parser)]
#[command(name = "southd-controller", version)]
enum Command {
    /// Make and revoke the certificates for mutual TLS.
    #[command(subcommand)]
    Pki(Pki),
    /// Run the controller.
    #[command(
        after_help = "Example: southd-controller run --tls-dir pki --state-dir state --listen 192.0.2.1:7640"
    )]
    Run(serve::Settings),
    /// Add or replace resources, all of them or none, and show what changes.
    Apply {
        #[command(flatten)]
        request: Apply,
        #[command(flatten)]
        client: Client,
    },
    /// Print a resource or a list as JSON.
    #[command(after_help = "Example: southd-controller get /virtualNetworks/red/subnets")]
    Get {
        /// Such as /servers or /servers/h1
        #[arg(value_name = "REF")]
        reference: String,
        #[command(flatten)]
        client: Client,
    },
    /// Delete resources, one after the other.
    Delete {
        /// Such as /networkInterfaces/web-1 or /accessControlLists/web/aclRules/ssh
        #[arg(required = true, value_name = "REF")]
        references: Vec<String>,
        #[command(flatten)]
        client: Client,
    },
    /// Show the state and the counters of every resource.
    Status {
        #[command(flatten)]
        flags: StatusFlags,
        #[command(flatten)]
        client: Client,
    },
}

#[derive(Subcommand)]
enum Pki {
    /// Make an authority and the controller's certificate. Run again, it keeps the authority and renews the certificate.
    Init {
        /// Becomes the controller's TLS directory, and also holds the authority's key
        #[arg(long)]
        dir: PathBuf,
        /// What agents and operators dial; give it once for each name or address
        #[arg(long, required = true, value_name = "HOST_OR_ADDRESS", value_delimiter = ',')]
        name: Vec<String>,
        #[command(flatten)]
        validity: Validity,
    },
    /// Make the TLS directory of a node or an operator.
    Issue {
        /// The directory of `pki init`
        #[arg(long)]
        dir: PathBuf,
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// The node that may use the channel, such as /servers/h1
        #[arg(long, value_name = "REF", value_parser = node, required_unless_present = "operator")]
        node: Option<ResourceRef>,
        /// The person or program that may use the REST API
        #[arg(long, value_name = "NAME", conflicts_with = "node")]
        operator: Option<String>,
        #[command(flatten)]
        validity: Validity,
    },
    /// Revoke certificates, by adding them to crl.pem. A controller that has that file ends their connections.
    #[command(
        group = clap::ArgGroup::new("whose").required(true).args(["node", "operator", "cert"]),
        after_help = "Example: southd-controller pki revoke --dir pki --node /servers/h1"
    )]
    Revoke {
        /// The directory of `pki init`
        #[arg(long)]
        dir: PathBuf,
        /// All that have been issued to this node so far
        #[arg(long, value_name = "REF", value_parser = node)]
        node: Option<ResourceRef>,
        /// All that have been issued to this operator so far
        #[arg(long, value_name = "NAME")]
        operator: Option<String>,
        /// The one in this file
        #[arg(long, value_name = "FILE")]
        cert: Option<PathBuf>,
    },
}

#[derive(Args)]
struct Validity {
    /// How long the certificate is valid
    #[arg(long, default_value_t = 1095, value_parser = clap::value_parser!(u16).range(1..))]
    days: u16,
}

fn node(text: &str) -> Result<ResourceRef, String> {
    match text.parse::<ResourceRef>() {
        Ok(node) if node.kind.is_node() => Ok(node),
        Ok(_) => Err("it is not a server, a MUX or a gateway".into()),
        Err(error) => Err(format!("it {error}")),
    }
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    let runtime = tokio::runtime::Runtime::new();
    match runtime.map_err(Error::from).and_then(|runtime| runtime.block_on(execute(command))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("southd-controller: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn execute(command: Command) -> Result<(), Error> {
    match command {
        Command::Pki(Pki::Init { dir, name, validity }) => pki::init(&dir, &name, validity.days),
        Command::Pki(Pki::Issue { dir, out, node, operator, validity }) => {
            let identity =
                node.map_or_else(|| Identity::Operator(operator.unwrap_or_default()), Identity::Node);
            pki::issue(&dir, &out, &identity, validity.days)
        }
        Command::Pki(Pki::Revoke { dir, node, operator, cert }) => {
            let identity = node.map(Identity::Node).or(operator.map(Identity::Operator));
            pki::revoke(&dir, &identity.map_or_else(|| Whose::One(cert.unwrap_or_default()), Whose::All))
        }
        Command::Run(settings) => serve::run(settings).await,
        Command::Apply { request, client } => request.run(&client).await,
        Command::Get { reference, client } => client.get(&reference).await,
        Command::Delete { references, client } => client.delete(&references).await,
        Command::Status { flags, client } => flags.show(async || client.report().await).await,
    }
}
