//! The lock that keeps a second agent, or `southd cleanup`, from using the same directories or the same network
//! namespace.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use tokio::net::{UnixListener, UnixStream};

use crate::Error;
use crate::config::Directories;

/// The abstract socket that locks the network namespace. Its name is private to the namespace, and is freed when its
/// holder dies.
const NAMESPACE: &str = "\0southd";

/// The held lock. Dropping it unlocks the directories.
pub struct Lock {
    _directories: Vec<File>,
}

impl Lock {
    /// Takes the lock, creating the state and run directories if needed.
    pub async fn take(directories: &Directories) -> Result<Self, Error> {
        claim_namespace().await?;
        let mut paths = Vec::new();
        for path in [&directories.state, &directories.run] {
            let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
            paths.push(created.and_then(|()| path.canonicalize()).map_err(Error::file("create", path))?);
        }
        paths.dedup();
        Ok(Self { _directories: paths.into_iter().map(lock).collect::<Result<_, _>>()? })
    }
}

fn lock(path: PathBuf) -> Result<File, Error> {
    let directory = File::open(&path).map_err(Error::file("open", &path))?;
    match directory.try_lock() {
        Ok(()) => Ok(directory),
        Err(TryLockError::WouldBlock) => Err(Error::Running(format!("with the directory {path:?}"))),
        Err(TryLockError::Error(error)) => Err(Error::file("lock", &path)(error)),
    }
}

async fn claim_namespace() -> Result<(), Error> {
    if let Ok(listener) = UnixListener::bind(NAMESPACE) {
        tokio::spawn(async move { while listener.accept().await.is_ok() {} });
        return Ok(());
    }
    // Anyone can take the name, and an ordinary user must not be able to keep the agent from starting.
    match UnixStream::connect(NAMESPACE).await.and_then(|holder| holder.peer_cred()) {
        Ok(holder) if [0, nix::unistd::geteuid().as_raw()].contains(&holder.uid()) => {
            Err(Error::Running("in this network namespace".into()))
        }
        _ => Ok(()),
    }
}
