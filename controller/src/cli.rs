//! The command line.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use southd_channel::Identity;
use southd_daemon::{Manual, Output, StatusFlags};
use southd_protocol::ResourceRef;

use crate::client::{Apply, Client, Trace};
use crate::pki::Whose;
use crate::{Error, config, pki, serve};

/// Keeps MS-NCNBI resources, and sends each southd agent its part of them.
#[derive(Parser)]
#[command(
    name = "southd-controller",
    version,
    after_help = "Example: southd-controller apply --wait 30 goal.json

The exit code is 0 for success, 1 for a failure, 2 for wrong usage, and 3 if `trace` finds a fault."
)]
struct Line {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Make and revoke the certificates for mutual TLS.
    #[command(subcommand, after_help = "Example: southd-controller pki init --dir pki --name ctl1.example")]
    Pki(Pki),
    /// Run the controller.
    #[command(
        after_help = "Example: southd-controller run --tls-dir pki --state-dir state --listen 192.0.2.1:7640"
    )]
    Run(Box<serve::Settings>),
    /// Add or replace resources, all of them or none, and show what changes.
    #[command(after_help = "Example: southd-controller apply --dry-run --prune /etc/southd/goal")]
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
    #[command(after_help = "Example: southd-controller delete /networkInterfaces/web-1")]
    Delete {
        /// Such as /networkInterfaces/web-1 or /accessControlLists/web/aclRules/ssh
        #[arg(required = true, value_name = "REF")]
        references: Vec<String>,
        #[command(flatten)]
        client: Client,
    },
    /// Show the state and the counters of every resource.
    #[command(after_help = "Example: southd-controller status --wait 30")]
    Status {
        #[command(flatten)]
        flags: StatusFlags,
        #[command(flatten)]
        client: Client,
    },
    /// Send a real packet from a NIC, and show what each node on its way does with it. Exits with 3 if it fails.
    #[command(after_help = "Example: southd-controller trace --nic web-1 --to 10.1.2.4:5432")]
    Trace {
        #[command(flatten)]
        request: Trace,
        #[command(flatten)]
        client: Client,
    },
    /// Write the man pages and the shell completions.
    #[command(after_help = "Example: southd-controller manual /tmp/southd")]
    Manual(Manual),
}

#[derive(Subcommand)]
enum Pki {
    /// Make an authority and the controller's certificate. Run again, it keeps the authority and renews the certificate.
    #[command(
        after_help = "Example: southd-controller pki init --dir pki --name ctl1.example --name 192.0.2.1"
    )]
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
    #[command(after_help = "Example: southd-controller pki issue --dir pki --node /servers/h1 --out h1")]
    Issue {
        /// The directory of `pki init`
        #[arg(long)]
        dir: PathBuf,
        /// Gets ca.pem, cert.pem and key.pem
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
    let Line { command, output } = match config::arguments(Line::command()) {
        Ok(arguments) => Line::parse_from(arguments),
        Err(why) => {
            eprintln!("southd-controller: {why}");
            return ExitCode::from(2);
        }
    };
    let runtime = tokio::runtime::Runtime::new();
    match runtime.map_err(Error::from).and_then(|runtime| runtime.block_on(execute(command, output))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(Error::Diagnosed) => ExitCode::from(3),
        Err(error) => {
            eprintln!("southd-controller: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn execute(command: Command, output: Output) -> Result<(), Error> {
    match command {
        Command::Pki(Pki::Init { dir, name, validity }) => {
            pki::init(&dir, &name, validity.days).and_then(|()| pki::show(&dir, output))
        }
        Command::Pki(Pki::Issue { dir, out, node, operator, validity }) => {
            let identity =
                node.map_or_else(|| Identity::Operator(operator.unwrap_or_default()), Identity::Node);
            pki::issue(&dir, &out, &identity, validity.days).and_then(|()| pki::show(&out, output))
        }
        Command::Pki(Pki::Revoke { dir, node, operator, cert }) => {
            let identity = node.map(Identity::Node).or(operator.map(Identity::Operator));
            pki::revoke(
                &dir,
                &identity.map_or_else(|| Whose::One(cert.unwrap_or_default()), Whose::All),
                output,
            )
        }
        Command::Run(settings) => serve::run(*settings, output).await,
        Command::Apply { request, client } => request.run(&client, output).await,
        Command::Trace { request, client } => request.run(&client, output).await,
        Command::Manual(manual) => Ok(manual.write(Line::command(), output)?),
        Command::Get { reference, client } => client.get(&reference).await,
        Command::Delete { references, client } => client.delete(&references, output).await,
        Command::Status { flags, client } => {
            flags.show_extended(output, async || client.report().await).await
        }
    }
}
