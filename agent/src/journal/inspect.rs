//! The saved goal, for a command that runs beside the agent.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;

use southd_protocol::limits;

use super::{FILE, Header, Journal, Saved};

/// Reads the goal that is saved in `directory`, of whichever node. Unlike `Journal::load`, it changes nothing there.
pub fn saved_goal(directory: &Path) -> io::Result<Option<Saved>> {
    let mut file = match File::open(directory.join(FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => BufReader::new(file?),
    };
    let mut first = Vec::new();
    file.by_ref().take(limits::MESSAGE_BYTES as u64).read_until(b'\n', &mut first)?;
    let node = serde_json::from_slice::<Header>(&first)?.node.parse().map_err(io::Error::other)?;
    file.rewind()?;
    Journal::new(directory, &node).replay(file).map(Some)
}
