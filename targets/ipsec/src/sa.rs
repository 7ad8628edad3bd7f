//! Lists, initiates and terminates southd's IKE SAs.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Error;
use crate::connection::is_ours;
use crate::vici::{Client, Message};

pub const EVENT: &str = "list-sa";

#[derive(Clone, Copy)]
pub struct Sa {
    pub id: u32,
    pub phase: Phase,
}

#[derive(Clone, Copy)]
pub enum Phase {
    /// This end initiated it, and the handshake is not complete.
    Opening { is_answered: bool },
    /// It is established, but has no installed child SA.
    NoChild { is_busy: bool },
    /// It is established, and has an installed child SA.
    Installed { age: Duration, child_age: Duration },
    /// The peer is initiating it, or it is being deleted.
    Other,
}

fn phase(sa: &Message) -> Phase {
    let seconds = |message: &Message, name| Duration::from_secs(message.number(name).unwrap_or(0).into());
    let children = sa.section("child-sas").into_iter().flat_map(Message::sections).map(|(_, child)| child);
    let mut installed =
        children.filter(|child| matches!(child.text("state"), Some("INSTALLED" | "REKEYING")));
    match (sa.text("state"), installed.next()) {
        (Some("CREATED" | "CONNECTING"), _) if sa.text("initiator") == Some("yes") => Phase::Opening {
            is_answered: sa.text("responder-spi").is_some_and(|spi| spi.bytes().any(|digit| digit != b'0')),
        },
        (Some("ESTABLISHED" | "REKEYING" | "REKEYED"), Some(child)) => {
            Phase::Installed { age: seconds(sa, "established"), child_age: seconds(child, "install-time") }
        }
        (Some("ESTABLISHED" | "REKEYING"), None) => Phase::NoChild {
            is_busy: sa.list("tasks-active").chain(sa.list("tasks-queued")).next().is_some(),
        },
        _ => Phase::Other,
    }
}

/// Parses one SA's section of a listing.
pub fn read(sa: &Message) -> Option<Sa> {
    sa.number("uniqueid").map(|id| Sa { id, phase: phase(sa) })
}

/// Lists southd's SAs, by connection name.
pub async fn list(client: &mut Client) -> Result<BTreeMap<String, Vec<Sa>>, Error> {
    let mut all = BTreeMap::<String, Vec<Sa>>::new();
    let each = |message: &Message| {
        for (name, sa) in message.sections().filter(|(name, _)| is_ours(name)) {
            all.entry(name.into()).or_default().extend(read(sa));
        }
    };
    client.list("list-sas", EVENT, each).await?;
    Ok(all)
}

/// Initiates a connection, without waiting for the peer.
pub async fn initiate(client: &mut Client, name: &str) -> Result<(), Error> {
    let request = Message::default().with("ike", name).with("child", name).with("timeout", "-1");
    client.call("initiate", &request).await.map(drop)
}

/// Deletes an SA. The peer is notified once, without waiting for its answer. The SA may be listed for a
/// moment longer.
pub async fn terminate(client: &mut Client, id: u32) -> Result<(), Error> {
    let request =
        Message::default().with("ike-id", id.to_string()).with("force", "yes").with("timeout", "-1");
    match client.call("terminate", &request).await {
        // A refusal means that it is already gone.
        Ok(_) | Err(Error::Refused(_)) => Ok(()),
        Err(error) => Err(error),
    }
}
