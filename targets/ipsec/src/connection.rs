//! Translates a tunnel into a charon connection. The settings are those of swanctl.conf(5).

use sha2::{Digest, Sha256};

use crate::vici::Message;
use crate::{Error, Selector, Tunnel};

const PREFIX: &str = "southd-";
const DPD_SECONDS: &str = "10";
/// The anti-replay window. The default of 32 drops packets that have been reordered across CPUs.
const REPLAY_WINDOW: &str = "1024";
/// The lowest reqid that southd uses. It is far above those that charon assigns itself.
const FIRST_REQID: u32 = 1 << 30;

pub fn is_ours(name: &str) -> bool {
    name.starts_with(PREFIX)
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A connection that is ready to be loaded into charon.
pub struct Connection {
    /// Its name, which is a hash of all its settings except the pre-shared key. So if charon already has a
    /// connection of this name, that one is correct.
    pub name: String,
    /// The request for `load-conn`.
    pub request: Message,
}

impl Connection {
    /// Builds the connection. It authenticates with the `certificate`, or with a pre-shared key if there is
    /// none.
    pub fn new(tunnel: &Tunnel, certificate: Option<&[u8]>) -> Result<Self, Error> {
        let (ike, child) = (ike(tunnel, certificate), child(tunnel));
        let mut settings = Vec::new();
        ike.encode(&mut settings)?;
        child.encode(&mut settings)?;
        let digest = Sha256::digest(settings);
        let name = format!("{PREFIX}{}", hex(&digest[..12]));
        // The reqid is fixed. Otherwise a child SA whose selectors the peer narrows gets another reqid than
        // its trap policy. A packet for the rest of the trap then creates a second child SA, and packets are
        // lost while the two take the policies from each other.
        let reqid =
            FIRST_REQID + u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]) % FIRST_REQID;
        let child = child.with("reqid", reqid.to_string());
        let whole = ike.with_section("children", Message::default().with_section(&name, child));
        Ok(Self { request: Message::default().with_section(&name, whole), name })
    }
}

fn ike(tunnel: &Tunnel, certificate: Option<&[u8]>) -> Message {
    let (local, remote) = (tunnel.local.to_string(), tunnel.remote.to_string());
    let mut ike = Message::default()
        .with("version", "2")
        .with_list("local_addrs", [&local])
        .with_list("remote_addrs", [&remote])
        .with_list("proposals", proposal(&tunnel.ike))
        .with("mobike", "no")
        .with("dpd_delay", DPD_SECONDS)
        .with("send_certreq", "no")
        .with("if_id_in", tunnel.interface_id.to_string())
        .with("if_id_out", tunnel.interface_id.to_string());
    if let Some(seconds) = tunnel.ike_seconds {
        ike = rekeyed(ike, seconds).with("over_time", margin(seconds).to_string());
    }
    match certificate {
        Some(certificate) => {
            let end = Message::default().with("auth", "pubkey").with_list("certs", [certificate]);
            // All peers share one identity, so one peer's INITIAL_CONTACT would delete the SAs of the others.
            ike = ike.with("unique", "never").with("send_cert", "never");
            ike.with_section("local", end.clone()).with_section("remote", end)
        }
        None => {
            let end = |address| Message::default().with("auth", "psk").with("id", address);
            // This sends INITIAL_CONTACT, so the peer drops its SAs with any machine that had our address
            // before.
            ike.with("unique", "replace")
                .with_section("local", end(&local))
                .with_section("remote", end(&remote))
        }
    }
}

fn child(tunnel: &Tunnel) -> Message {
    let mut child = Message::default()
        .with("start_action", "trap")
        .with("replay_window", REPLAY_WINDOW)
        .with("if_id_in", tunnel.interface_id.to_string())
        .with("if_id_out", tunnel.interface_id.to_string())
        .with_list("esp_proposals", proposal(&tunnel.esp))
        .with_list("local_ts", selectors(&tunnel.local_selectors))
        .with_list("remote_ts", selectors(&tunnel.remote_selectors));
    if let Some(seconds) = tunnel.child_seconds {
        child = rekeyed(child, seconds).with("life_time", seconds.to_string());
    }
    if let Some(bytes) = tunnel.child_bytes {
        // Rekey at half the limit, so that a fast sender cannot use up the rest during the exchange.
        child = child
            .with("life_bytes", bytes.to_string())
            .with("rekey_bytes", (bytes / 2).to_string())
            .with("rand_bytes", (bytes / 10).to_string());
    }
    if let Some(seconds) = tunnel.idle_seconds {
        child = child.with("inactivity", seconds.to_string());
    }
    if let Some(mark) = tunnel.mark {
        for name in ["mark_in", "mark_out", "set_mark_in"] {
            child = child.with(name, mark.to_string());
        }
        // Clear the mark on encrypted packets, or they would be routed into the xfrm interface again.
        child = child.with("set_mark_out", "0/0xffffffff");
    }
    child
}

/// How long before its expiry an SA is rekeyed: a tenth of its lifetime, but long enough for an exchange.
fn margin(seconds: u32) -> u32 {
    (seconds / 10).max(3).min(seconds / 2)
}

fn rekeyed(settings: Message, seconds: u32) -> Message {
    let margin = margin(seconds);
    settings.with("rekey_time", (seconds - margin).to_string()).with("rand_time", (margin / 2).to_string())
}

fn proposal(parts: &[&str]) -> [String; 1] {
    [if parts.is_empty() { "default".into() } else { parts.join("-") }]
}

fn selectors(selectors: &[Selector]) -> Vec<String> {
    if selectors.is_empty() {
        return vec!["0.0.0.0/0".into(), "::/0".into()];
    }
    let text = |Selector { addresses, protocol, ports }: &Selector| {
        format!("{}-{}[{protocol}/{}-{}]", addresses.start(), addresses.end(), ports.start(), ports.end())
    };
    selectors.iter().map(text).collect()
}
