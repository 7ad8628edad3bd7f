//! A fake agent: a test plays a node's end of the channel to a real controller.

use std::io::{self, BufRead, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::TIMEOUT;
use crate::api::{Tls, dial};

const KEEP_ALIVE: Duration = Duration::from_secs(2);

/// One connection to a controller.
pub struct FakeAgent {
    stream: Tls,
    spoke_at: Instant,
    line: Vec<u8>,
}

impl FakeAgent {
    /// Connects from the calling thread's namespace, and sends nothing.
    pub fn dial(address: SocketAddr, tls_dir: &Path) -> io::Result<Self> {
        Ok(Self { stream: dial(address, tls_dir)?, spoke_at: Instant::now(), line: Vec::new() })
    }

    /// Connects like `dial`, and says hello as `node`.
    pub fn connect(address: SocketAddr, tls_dir: &Path, node: &str) -> io::Result<Self> {
        let mut agent = Self::dial(address, tls_dir)?;
        agent.say(&json!({"type": "hello", "node": node, "versions": [1], "release": "lab", "facts": {}}))?;
        agent.stream.get_ref().sock.set_read_timeout(Some(KEEP_ALIVE))?;
        Ok(agent)
    }

    /// Sends a message as one line.
    pub fn say(&mut self, message: &impl std::fmt::Display) -> io::Result<()> {
        self.spoke_at = Instant::now();
        self.stream.get_mut().write_all(format!("{message}\n").as_bytes())
    }

    /// Waits for the next line, and gives it unparsed. It sends keep-alives meanwhile.
    pub fn line(&mut self) -> io::Result<&[u8]> {
        let deadline = Instant::now() + TIMEOUT;
        self.line.clear();
        while !self.line.ends_with(b"\n") {
            if self.spoke_at.elapsed() >= KEEP_ALIVE {
                self.say(&r#"{"type":"keepAlive"}"#)?;
            }
            match self.stream.read_until(b'\n', &mut self.line) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock || Instant::now() > deadline => {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(&self.line)
    }

    /// Reads messages until a `commit` or a `refusal`, and gives them all.
    #[track_caller]
    pub fn transaction(&mut self) -> Vec<Value> {
        let (mut all, deadline) = (Vec::<Value>::new(), Instant::now() + TIMEOUT);
        while all.last().is_none_or(|last| last["type"] != "commit" && last["type"] != "refusal") {
            assert!(Instant::now() < deadline, "no commit follows {all:?}");
            all.push(serde_json::from_slice(self.line().expect("a line")).expect("a message"));
        }
        all
    }
}
