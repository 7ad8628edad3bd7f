//! `southd trace` asks the agent to trace a made-up packet, and prints the stages that it meets.

use std::io::Write;
use std::path::Path;

use southd_daemon::Output;
use southd_protocol::Id;
use southd_protocol::diagnosis::{End, Hop, Packet, Protocol, Verdict};

use crate::config::nic_name::nic_name;
use crate::control::messages::Question;
use crate::{Error, control};

#[derive(clap::Args)]
pub struct TraceFlags {
    /// The NIC that sends it, or on a gateway the virtual gateway. A MUX needs none
    #[arg(long, value_parser = nic_name)]
    nic: Option<Id>,
    /// Its destination
    #[arg(long, value_name = "ADDRESS[:PORT]")]
    to: End,
    /// Its source. With the port of an open flow, it belongs to that flow [default: the NIC's address]
    #[arg(long, value_name = "ADDRESS[:PORT]")]
    from: Option<End>,
    /// tcp, udp or icmp [default: tcp with a port, and icmp without]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// The NIC receives it, from another node
    #[arg(long, requires = "nic", requires = "from")]
    inbound: bool,
    /// The size of the IP packet, up to 3400. It may not be fragmented [default: only its headers]
    #[arg(long, value_name = "BYTES")]
    size: Option<u16>,
}

impl TraceFlags {
    pub async fn run(self, run_dir: &Path, output: Output) -> Result<(), Error> {
        let Self { nic, to, from, protocol, inbound, size } = self;
        let protocol = protocol.unwrap_or(if to.port.is_some() { Protocol::Tcp } else { Protocol::Icmp });
        let packet = Packet { nic, is_inbound: inbound, from, to, protocol, size };
        let Hop { trace, onward, .. } = control::ask(run_dir, Question::Trace(packet)).await?;
        output.print(&trace, |out| {
            trace.lines().iter().try_for_each(|line| writeln!(out, "{line}"))?;
            match onward.and_then(|onward| onward.node) {
                Some(node) => writeln!(out, "Forwarded. To go on, trace it on {node} with --inbound."),
                None => writeln!(out, "{}.", trace.verdict),
            }
        })?;
        if trace.verdict == Verdict::Dropped { Err(Error::Diagnosed) } else { Ok(()) }
    }
}
