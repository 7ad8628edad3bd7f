//! The command line.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use southd_channel::StatusFlags;
use southd_protocol::{Id, Kind, ResourceRef};

use crate::config::{DirectoryFlags, RunFlags};
use crate::{Error, commands, control};

/// Programs virtual networks, firewalls and load balancers from MS-NCNBI goal state.
#[derive(Parser)]
#[command(name = "southd", version)]
enum Command {
    /// Run the agent. Forwarding goes on when it stops.
    #[command(after_help = "Example: southd run --node /servers/h1 --uplink eth0 --goal /etc/southd/goal")]
    Run(RunFlags),
    /// List every problem of a goal, with no root and no agent. Exits with 1 if one is an error.
    Check {
        /// Goal files, or directories of *.json, taken together
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Show the state and the counters of this node's resources.
    Status {
        #[command(flatten)]
        flags: StatusFlags,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Make a tap, or the host's end of a veth, the port of a NIC.
    #[command(after_help = "Example: southd attach web-1 tap0")]
    Attach {
        /// The NIC's resourceId, instanceId or resourceRef
        #[arg(value_parser = nic_name)]
        nic: Id,
        #[arg(value_name = "IFACE")]
        interface: String,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Make a port an ordinary interface again.
    Detach {
        #[arg(value_name = "IFACE")]
        interface: String,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Show the routes of a gateway's tenants or of a host's networks, and where each came from.
    #[command(after_help = "Example: southd routes red")]
    Routes {
        /// Only those of this virtual gateway or network: its resourceId or resourceRef
        name: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Show a MUX's or a gateway's own BGP peers and routes.
    Bgp {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Withdraw a MUX's routes for maintenance. It goes on forwarding, and stays drained through restarts.
    Drain {
        /// Announce them again
        #[arg(long)]
        undo: bool,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Remove the data path and the saved goal. The agent must be stopped.
    Cleanup(DirectoryFlags),
}

fn nic_name(text: &str) -> Result<Id, String> {
    match text.parse::<ResourceRef>() {
        Ok(nic) if nic.kind == Kind::NetworkInterfaces => Ok(nic.id),
        _ => text.parse().map_err(|error| format!("it {error}")),
    }
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Error::from).and_then(|runtime| runtime.block_on(execute(command))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("southd: {error}");
            ExitCode::from(if matches!(error, Error::Usage(_)) { 2 } else { 1 })
        }
    }
}

async fn execute(command: Command) -> Result<(), Error> {
    match command {
        Command::Run(flags) => commands::run::run(flags.resolve()?).await,
        Command::Check { paths } => commands::check::check(&paths),
        Command::Status { flags, directories } => {
            let run_dir = directories.resolve()?.run;
            flags.show(async || Ok(control::status(&run_dir).await)).await
        }
        Command::Attach { nic, interface, directories } => {
            commands::ports::attach(&nic, &interface, &directories.resolve()?).await
        }
        Command::Detach { interface, directories } => {
            commands::ports::detach(&interface, &directories.resolve()?).await
        }
        Command::Routes { name, json, directories } => {
            commands::routes::show(&directories.resolve()?.run, name.as_deref(), json).await
        }
        Command::Bgp { json, directories } => commands::bgp::show(&directories.resolve()?.run, json).await,
        Command::Drain { undo, directories } => commands::bgp::drain(&directories.resolve()?.run, undo).await,
        Command::Cleanup(directories) => commands::cleanup::cleanup(&directories.resolve()?).await,
    }
}
