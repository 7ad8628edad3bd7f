//! Saves which NICs and networks must stay blocked because their resources were refused.
//!
//! The saved goal lacks refused resources, so this file is kept beside it. After a restart it applies until the source
//! gives a goal.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use southd_plan::{Admission, BlackHoles};
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::{Id, Kind};

use super::files::remove_if_there;
use crate::Error;

/// The file in the state directory. It exists only while something is left out.
pub const FILE: &str = "left-out.json";
const FORMAT: u32 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LeftOut {
    pub networks: BlackHoles,
    /// The names by which a port's alias may refer to a refused NIC, in lower case. Such a port is blocked, even where
    /// unknown ports are left alone.
    pub nics: BTreeSet<String>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    #[serde(flatten)]
    left_out: LeftOut,
}

/// The `resourceId` of each refused NIC, and its `instanceId` if it could be read.
pub fn refused_nics(validated: &ValidatedGoal, admission: &Admission) -> BTreeSet<String> {
    let documents = validated.waiting().chain(admission.withheld().values().map(|it| &it.document));
    let instances = documents.filter_map(|it| Some((it.reference.kind, it.instance_id.as_ref()?)));
    let names = validated.refused().map(|(reference, _)| (reference.kind, &reference.id)).chain(instances);
    let of_nics = names.filter(|(kind, _)| *kind == Kind::NetworkInterfaces);
    of_nics.map(|(_, id): (_, &Id)| id.folded().into_owned()).collect()
}

impl LeftOut {
    pub fn load(directory: &Path) -> Result<Self, Error> {
        let path = directory.join(FILE);
        let read = || match serde_json::from_slice(&fs::read(&path)?)? {
            Saved { format: FORMAT, left_out } => Ok(left_out),
            Saved { format, .. } => {
                Err(io::Error::other(format!("it has format {format}, and this release reads {FORMAT}")))
            }
        };
        match read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            result => result.map_err(Error::file("read", &path)),
        }
    }

    pub fn save(&self, directory: &Path) -> Result<(), Error> {
        let (path, next) = (directory.join(FILE), directory.join(FILE).with_extension("json.new"));
        if *self == Self::default() {
            return remove_if_there(&path);
        }
        let write = || {
            let mut file = File::create(&next)?;
            file.write_all(&serde_json::to_vec(&Saved { format: FORMAT, left_out: self.clone() })?)?;
            file.sync_data()?;
            fs::rename(&next, &path)
        };
        write().inspect_err(|_| drop(fs::remove_file(&next))).map_err(Error::file("write", &path))
    }
}
