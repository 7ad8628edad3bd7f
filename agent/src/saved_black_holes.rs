//! The black holes on disk. The saved goal lacks the resources that they stand for, so a restart would forget them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::plan::BlackHoles;

/// In the state directory, while there are any.
pub const FILE: &str = "black-holes.json";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    networks: BlackHoles,
}

pub fn load(directory: &Path) -> Result<BlackHoles, Error> {
    let path = directory.join(FILE);
    let read = || match serde_json::from_slice(&fs::read(&path)?)? {
        Saved { format: FORMAT, networks } => Ok(networks),
        Saved { format, .. } => {
            Err(io::Error::other(format!("it has format {format}, and this release reads {FORMAT}")))
        }
    };
    match read() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(BlackHoles::new()),
        result => result.map_err(Error::file("read", &path)),
    }
}

pub fn save(directory: &Path, networks: &BlackHoles) -> Result<(), Error> {
    let (path, next) = (directory.join(FILE), directory.join(FILE).with_extension("json.new"));
    if networks.is_empty() {
        return crate::remove_if_there(&path);
    }
    let write = || {
        let mut file = File::create(&next)?;
        file.write_all(&serde_json::to_vec(&Saved { format: FORMAT, networks: networks.clone() })?)?;
        file.sync_data()?;
        fs::rename(&next, &path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&next))).map_err(Error::file("write", &path))
}
