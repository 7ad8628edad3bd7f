//! Asks the running agent about a workload's port, and waits until that is programmed.

use std::path::Path;
use std::time::{Duration, Instant};

use southd_plan::PORT_ALIAS;
use southd_protocol::Id;
use southd_protocol::text::OneLine;

use crate::control::messages::Question;
use crate::control::reports::ports::{PortReport, PortState};
use crate::{Error, control};

/// How long a workload waits for its port.
pub(super) const TIMEOUT: Duration = Duration::from_secs(30);

const POLL: Duration = Duration::from_millis(25);

/// The interface alias that makes an interface the port of this NIC.
pub fn alias_for(nic: &Id) -> String {
    format!("{PORT_ALIAS}{}", nic.as_str())
}

/// Asks the agent about one port. The agent reads the links before it answers, so the port is filtered by then.
pub async fn port(run_dir: &Path, interface: &str) -> Result<PortReport, Error> {
    let mut ports = control::ask::<Vec<PortReport>>(run_dir, Question::Ports).await?.into_iter();
    let found = ports.find(|port| port.interface.as_deref() == Some(interface));
    found.ok_or_else(|| Error::Incomplete(format!("the agent has no port {interface:?}")))
}

/// Waits until a port is in one of the `wanted` states. The agent may be restarting, or its controller placing the NIC.
pub async fn await_port(
    run_dir: &Path,
    interface: &str,
    wanted: &[PortState],
    timeout: Duration,
) -> Result<PortReport, Error> {
    let started = Instant::now();
    loop {
        let why = match port(run_dir, interface).await {
            Ok(port) if wanted.contains(&port.state) => return Ok(port),
            Ok(port) => format!("{} ({})", OneLine(&port.reasons.join("; ")), port.state),
            Err(error) => error.to_string(),
        };
        if started.elapsed() >= timeout {
            return Err(Error::Incomplete(format!(
                "the port {interface:?} is not ready after {timeout:?}: {why}"
            )));
        }
        tokio::time::sleep(POLL.max(started.elapsed() / 10)).await;
    }
}
