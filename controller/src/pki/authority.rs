//! The files in a certificate authority's directory.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use rcgen::{Issuer, KeyPair};

use crate::Error;
use crate::store::give_to_owner;

pub const AUTHORITY_KEY: &str = "ca-key.pem";
pub const AUTHORITY_DAYS: u16 = 20 * 365;
/// The subdirectory with a copy of each certificate that the authority has signed.
pub const ISSUED: &str = "issued";

/// An authority that can sign.
pub struct Authority {
    /// The text of `ca.pem`.
    pub roots: String,
    pub issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    pub fn read(directory: &Path) -> Result<Self, Error> {
        let read = |name| {
            fs::read_to_string(directory.join(name)).map_err(Error::file("read", &directory.join(name)))
        };
        let roots = read("ca.pem")?;
        let key = KeyPair::from_pem(&read(AUTHORITY_KEY)?).map_err(|_| {
            Error::Refused(format!("{:?} holds no private key", directory.join(AUTHORITY_KEY)))
        })?;
        Ok(Self { issuer: Issuer::from_ca_cert_pem(&roots, key)?, roots })
    }
}

/// Writes a file by renaming a new one into place, so that a running peer never reads half a file.
pub fn write(directory: &Path, name: &str, text: &str, mode: u32) -> Result<(), Error> {
    let (path, next) = (directory.join(name), directory.join(format!(".{name}.new")));
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        // A file that was left over may have a wider mode.
        let _ = fs::remove_file(&next);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&next)?;
        file.write_all(text.as_bytes())?;
        if name != AUTHORITY_KEY {
            give_to_owner(&file, directory)?;
        }
        file.sync_all()?;
        fs::rename(&next, &path)
    };
    write().map_err(Error::file("write", &path))
}
