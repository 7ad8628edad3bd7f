//! The command line of `southd`: its subcommands, their help, and the exit codes.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use southd_daemon::{Manual, Output, StatusFlags, seconds};
use southd_protocol::Id;

use crate::commands::check::CheckFlags;
use crate::commands::counters::CounterFlags;
use crate::commands::drops::DropFlags;
use crate::commands::trace::TraceFlags;
use crate::config::nic_name::nic_name;
use crate::config::{DirectoryFlags, RunFlags};
use crate::control::reports::flows::Query;
use crate::workloads::{cni, libvirt, netavark};
use crate::{Error, commands, control, daemon};

/// Programs virtual networks, firewalls and load balancers from MS-NCNBI goal state.
#[derive(Parser)]
#[command(
    name = "southd",
    version,
    after_help = "Example: southd trace --nic web-1 --to 10.1.2.4:5432

The exit code is 0 for success, 1 for a failure, 2 for wrong usage, and 3 if `trace` or `doctor` finds a fault."
)]
struct Line {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Run the agent. Forwarding goes on when it stops.
    #[command(after_help = "Example: southd run --node /servers/h1 --uplink eth0 --goal /etc/southd/goal")]
    Run(Box<RunFlags>),
    /// List every problem of a goal, with no root and no agent. Exits with 1 if one is an error.
    #[command(after_help = "Example: southd check --strict --write /etc/southd/goal")]
    Check {
        #[command(flatten)]
        flags: CheckFlags,
    },
    /// Show the state and the counters of this node's resources.
    #[command(after_help = "Example: southd status --wait 30")]
    Status {
        #[command(flatten)]
        flags: StatusFlags,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Show each stage that a made-up packet meets here. Nothing is sent. Exits with 3 if it is dropped.
    #[command(after_help = "Example: southd trace --nic web-1 --to 10.1.2.4:5432
Example: southd trace --nic db --inbound --from 10.1.1.4 --to 10.1.2.4:5432
Example, on a MUX: southd trace --to 203.0.113.10:80")]
    Trace {
        #[command(flatten)]
        flags: TraceFlags,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Follow dropped packets, with their reasons.
    #[command(after_help = "Example: southd drops --nic web-1 --count 10")]
    Drops {
        #[command(flatten)]
        flags: DropFlags,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// List or clear flows and their NAT translations.
    #[command(after_help = "Example: southd flows --nic web-1 --port 443")]
    Flows {
        #[command(flatten)]
        query: Query,
        /// Let --clear go without a filter
        #[arg(long, requires = "clear")]
        all: bool,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Show counters and ACL hits, or their rates.
    #[command(after_help = "Example: southd counters --watch web-1")]
    Counters {
        #[command(flatten)]
        flags: CounterFlags,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// List the ports and their NICs.
    #[command(after_help = "Example: southd ports --json")]
    Ports(DirectoryFlags),
    /// Check the kernel, the underlay, certificates, the controller and BGP. Exits with 3 if one fails.
    #[command(after_help = "Example: southd doctor")]
    Doctor(DirectoryFlags),
    /// Write a support archive that has no secrets.
    #[command(after_help = "Example: southd bundle h1.tar.gz")]
    Bundle {
        /// It must not exist [default: southd-TIME.tar.gz]
        file: Option<PathBuf>,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Make a tap, or the host's end of a veth, the port of a NIC.
    #[command(after_help = "Example: southd attach web-1 tap0")]
    Attach {
        /// The NIC's resourceId, instanceId or resourceRef
        #[arg(value_parser = nic_name)]
        nic: Id,
        /// The tap or the veth
        #[arg(value_name = "IFACE")]
        interface: String,
        /// Wait until the port is programmed for its NIC; exit with 1 if the time runs out
        #[arg(long, value_name = "SECONDS", value_parser = seconds)]
        wait: Option<Duration>,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Make a port an ordinary interface again.
    #[command(after_help = "Example: southd detach tap0")]
    Detach {
        /// The port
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
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Show all ACL rules that filter a NIC of this host, in the order in which a packet meets them.
    #[command(after_help = "Example: southd rules web-1")]
    Rules {
        /// The NIC: its resourceId, resourceRef or instanceId
        #[arg(value_parser = nic_name)]
        nic: Id,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Show a MUX's or a gateway's own BGP peers and routes.
    #[command(after_help = "Example: southd bgp --json")]
    Bgp(DirectoryFlags),
    /// Withdraw a MUX's routes for maintenance. It goes on forwarding, and stays drained through restarts.
    #[command(after_help = "Example: southd drain && reboot")]
    Drain {
        /// Announce them again
        #[arg(long)]
        undo: bool,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Remove the data path and the saved goal. The agent must be stopped.
    #[command(after_help = "Example: systemctl stop southd && southd cleanup")]
    Cleanup {
        /// Leave the saved goal and meters
        #[arg(long)]
        keep_state: bool,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Make and remove a VM's ports, as libvirt's hook for QEMU. It reads the domain's XML.
    #[command(
        after_help = "Example, in /etc/libvirt/hooks/qemu.d/southd: exec southd libvirt-hook -- \"$@\""
    )]
    LibvirtHook {
        #[command(flatten)]
        call: libvirt::Call,
        #[command(flatten)]
        directories: DirectoryFlags,
    },
    /// Connect and disconnect containers, as a plugin of podman's netavark. It reads and prints JSON.
    #[command(
        subcommand,
        disable_help_subcommand = true,
        after_help = "Example, in /usr/libexec/netavark/southd: exec southd netavark \"$@\""
    )]
    Netavark(netavark::Subcommand),
    /// Write the man pages and the shell completions.
    #[command(after_help = "Example: southd manual /tmp/southd")]
    Manual(Manual),
}

/// Runs the command line, or the CNI plugin if a container runtime called the binary.
pub fn main() -> ExitCode {
    let line = (!cni::is_called()).then(Line::parse);
    let work = async {
        match line {
            Some(Line { command, output }) => execute(command, output).await,
            None => cni::run().await,
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Error::from).and_then(|runtime| runtime.block_on(work)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(Error::Diagnosed) => ExitCode::from(3),
        Err(error) => {
            eprintln!("southd: {error}");
            ExitCode::from(if matches!(error, Error::Usage(_)) { 2 } else { 1 })
        }
    }
}

async fn execute(command: Command, output: Output) -> Result<(), Error> {
    let run_dir = |directories: DirectoryFlags| directories.resolve().map(|it| it.run);
    match command {
        Command::Run(flags) => daemon::run(flags.resolve(output.json)?).await,
        Command::Check { flags } => commands::check::check(&flags, output),
        Command::Status { flags, directories } => {
            let run_dir = run_dir(directories)?;
            flags.show(output, async || Ok(control::status(&run_dir).await)).await
        }
        Command::Trace { flags, directories } => flags.run(&run_dir(directories)?, output).await,
        Command::Drops { flags, directories } => flags.run(&run_dir(directories)?, output).await,
        Command::Flows { query, all, directories } => {
            commands::flows::show(&run_dir(directories)?, query, all, output).await
        }
        Command::Counters { flags, directories } => flags.run(&run_dir(directories)?, output).await,
        Command::Ports(directories) => commands::ports::show(&run_dir(directories)?, output).await,
        Command::Doctor(directories) => commands::doctor::show(&directories, output).await,
        Command::Bundle { file, directories } => commands::bundle::write(file, &directories, output).await,
        Command::Attach { nic, interface, wait, directories } => {
            commands::ports::attach(&nic, &interface, wait, &run_dir(directories)?, output).await
        }
        Command::Detach { interface, directories } => {
            commands::ports::detach(&interface, &run_dir(directories)?, output).await
        }
        Command::Routes { name, directories } => {
            commands::routes::show(&run_dir(directories)?, name.as_deref(), output).await
        }
        Command::Rules { nic, directories } => {
            commands::rules::show(&run_dir(directories)?, nic, output).await
        }
        Command::Bgp(directories) => commands::bgp::show(&run_dir(directories)?, output).await,
        Command::Drain { undo, directories } => {
            commands::bgp::drain(&run_dir(directories)?, undo, output).await
        }
        Command::Cleanup { keep_state, directories } => {
            commands::cleanup::cleanup(&directories.resolve()?, keep_state, output).await
        }
        Command::LibvirtHook { call, directories } => call.run(&directories, output).await,
        Command::Netavark(call) => call.run().await,
        Command::Manual(manual) => Ok(manual.write(Line::command(), output)?),
    }
}
