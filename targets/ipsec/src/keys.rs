//! Remembers which pre-shared key each connection's SAs were made with, to notice when it changes. charon
//! does not report that, and a connection's name must not depend on a secret.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::Secret;
use crate::connection::hex;

/// A digest of each connection's key, by connection name.
pub struct Keys {
    digests: BTreeMap<String, String>,
    file: Option<PathBuf>,
    is_saved: bool,
}

impl Keys {
    /// Reads the digests from `file`, if there is one.
    pub fn load_from(file: Option<PathBuf>) -> Self {
        let text = file.as_ref().and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
        let pairs = text.lines().filter_map(|line| line.split_once(' '));
        Self {
            digests: pairs.map(|(name, digest)| (name.into(), digest.into())).collect(),
            file,
            is_saved: true,
        }
    }

    fn digest(name: &str, secret: &Secret) -> String {
        hex(&Sha256::new().chain_update(name).chain_update(secret.expose()).finalize())
    }

    /// Whether the connection is known to have had another key.
    pub fn differs(&self, name: &str, secret: &Secret) -> bool {
        self.digests.get(name).is_some_and(|digest| *digest != Self::digest(name, secret))
    }

    pub fn note(&mut self, name: &str, secret: &Secret) {
        let digest = Self::digest(name, secret);
        self.is_saved &= self.digests.insert(name.into(), digest.clone()) == Some(digest);
    }

    /// Forgets the connections that are not wanted, and saves the rest.
    pub fn keep(&mut self, is_wanted: impl Fn(&str) -> bool) {
        let before = self.digests.len();
        self.digests.retain(|name, _| is_wanted(name));
        if let Some(file) = self.file.as_ref().filter(|_| !self.is_saved || self.digests.len() != before)
            && let Err(error) = self.save(file)
        {
            tracing::warn!(
                "{}: {error}; a key that changes during a restart may go unnoticed",
                file.display()
            );
        }
        self.is_saved = true;
    }

    fn save(&self, file: &Path) -> io::Result<()> {
        let text: String = self.digests.iter().map(|(name, digest)| format!("{name} {digest}\n")).collect();
        let next = file.with_extension("next");
        OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&next)?
            .write_all(text.as_bytes())?;
        fs::rename(next, file)
    }
}
