//! The key that encrypts the secrets in the store. It is kept apart from the store.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::Error;

pub const KEY_FILE: &str = "secret.key";
const KEY_BYTES: usize = 32;

#[derive(Clone)]
pub struct Key {
    pub path: PathBuf,
    root: hmac::Key,
}

/// When run as root, gives a new file to the owner of its directory, so that a controller with its own user can read it.
pub fn give_to_owner(file: &File, directory: &Path) -> io::Result<()> {
    let owner = directory.metadata()?;
    let is_anothers = nix::unistd::geteuid().is_root() && owner.uid() != 0;
    if is_anothers { fchown(file, Some(owner.uid()), Some(owner.gid())) } else { Ok(()) }
}

impl Key {
    /// Makes the file unless it is there. Controllers that share a directory may do so at once.
    pub fn create(path: &Path) -> io::Result<()> {
        if path.exists() {
            return Ok(());
        }
        let path = &std::path::absolute(path)?;
        let directory = path.parent().unwrap_or(path);
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        let mut random = [0; KEY_BYTES];
        aws_lc_rs::rand::fill(&mut random).map_err(io::Error::other)?;
        let next = path.with_extension(uuid::Uuid::new_v4().to_string());
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&next)?;
        let written = writeln!(file, "{}", BASE64.encode(random))
            .and_then(|()| give_to_owner(&file, directory))
            .and_then(|()| file.sync_all());
        let linked = written.and_then(|()| fs::hard_link(&next, path));
        fs::remove_file(&next)?;
        match linked {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => File::open(directory)?.sync_all(),
        }
    }

    pub fn read(path: &Path) -> Result<Self, Error> {
        let bytes = fs::read(path).map_err(Error::file("read", path))?;
        if bytes.trim_ascii().len() < KEY_BYTES {
            return Err(Error::Refused(format!("{path:?} is no key: it has fewer than {KEY_BYTES} bytes")));
        }
        Ok(Self { path: path.into(), root: hmac::Key::new(hmac::HMAC_SHA256, bytes.trim_ascii()) })
    }

    /// An HMAC of `parts`. It reveals nothing of them to one who lacks the key.
    pub fn digest(&self, parts: &[&[u8]]) -> hmac::Tag {
        let mut context = hmac::Context::with_key(&self.root);
        for part in parts {
            context.update(&(part.len() as u64).to_be_bytes());
            context.update(part);
        }
        context.sign()
    }

    pub(super) fn fingerprint(&self) -> String {
        BASE64.encode(self.digest(&[b"fingerprint"]))
    }

    fn cipher(&self) -> Result<RandomizedNonceKey, Unspecified> {
        RandomizedNonceKey::new(&AES_256_GCM, self.digest(&[b"seal"]).as_ref())
    }

    /// Encrypts a text with AES-GCM. `name` is the associated data, so the result opens only under the same name.
    pub fn seal(&self, name: &str, text: &str) -> Result<String, Error> {
        let mut bytes = text.as_bytes().to_vec();
        let nonce =
            self.cipher().and_then(|cipher| cipher.seal_in_place_append_tag(Aad::from(name), &mut bytes));
        let nonce = nonce.map_err(|_| Error::Store(format!("{name:?} cannot be encrypted")))?;
        Ok(BASE64.encode([nonce.as_ref(), bytes.as_slice()].concat()))
    }

    pub fn open(&self, name: &str, sealed: &str) -> Option<Vec<u8>> {
        let mut bytes = BASE64.decode(sealed).ok()?;
        let (nonce, rest) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        Some(self.cipher().ok()?.open_in_place(Nonce::from(&*nonce), Aad::from(name), rest).ok()?.to_vec())
    }
}
