//! One proxy's working directory. HAProxy can read it, and can write only to the subdirectory for its socket.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use crate::Error;
use crate::config::{CURRENT, Config};

/// The link to the last files that HAProxy has accepted.
const GOOD: &str = "good";
pub(crate) const SOCKET: &str = "run/master.sock";
/// HAProxy's standard error, and a link to the file for its standard output.
pub(crate) const ERRORS: &str = "errors";
pub(crate) const ACCESS_LOG: &str = "access.log";
/// The inode number of the network namespace in which HAProxy was started.
pub(crate) const NAMESPACE: &str = "namespace";
const MAX_ALERT_CHARS: usize = 400;

pub(crate) struct Directory(pub PathBuf);

/// Opens a file to which only the agent may add, and which it creates if need be.
pub(crate) fn append_to(path: &Path) -> Result<File, Error> {
    OpenOptions::new().create(true).append(true).mode(0o640).open(path).map_err(Error::file(path))
}

impl Directory {
    fn share(&self, name: &str, group: u32, mode: u32) -> Result<(), Error> {
        let path = self.0.join(name);
        chown(&path, None, Some(group))
            .and_then(|()| fs::set_permissions(&path, Permissions::from_mode(mode)))
            .map_err(Error::file(&path))
    }

    fn make(&self, name: &str, group: u32, mode: u32) -> Result<(), Error> {
        let path = self.0.join(name);
        fs::create_dir_all(&path).map_err(Error::file(&path))?;
        self.share(name, group, mode)
    }

    /// Writes a file that only `group` can read.
    pub fn write(&self, name: &str, group: u32, contents: &str) -> Result<(), Error> {
        let path = self.0.join(name);
        if fs::read(&path).is_ok_and(|held| held == contents.as_bytes()) {
            return self.share(name, group, 0o640);
        }
        let file = OpenOptions::new().create(true).write(true).truncate(true).mode(0o600).open(&path);
        file.and_then(|mut file| file.write_all(contents.as_bytes())).map_err(Error::file(&path))?;
        self.share(name, group, 0o640)
    }

    pub fn link(&self, name: &str, target: &Path) -> Result<(), Error> {
        let (new, path) = (self.0.join("link"), self.0.join(name));
        // It is there only if an agent was killed here.
        let _ = fs::remove_file(&new);
        symlink(target, &new).and_then(|()| fs::rename(&new, &path)).map_err(Error::file(&path))
    }

    /// Writes a version's files, and makes them the ones that HAProxy will read.
    pub fn stage(&self, config: &Config, group: u32) -> Result<(), Error> {
        self.make("", group, 0o750)?;
        self.make("run", group, 0o770)?;
        let name = format!("v-{}", config.version);
        self.make(&name, group, 0o750)?;
        config
            .files
            .iter()
            .try_for_each(|(file, contents)| self.write(&format!("{name}/{file}"), group, contents))?;
        self.link(CURRENT, Path::new(&name))
    }

    /// Keeps the staged files as the last good ones, or else goes back to those. Returns whether there are any.
    pub fn conclude(&self, is_accepted: bool) -> Result<bool, Error> {
        let (from, to) = if is_accepted { (CURRENT, GOOD) } else { (GOOD, CURRENT) };
        let kept = fs::read_link(self.0.join(from)).ok();
        kept.iter().try_for_each(|kept| self.link(to, kept))?;
        for entry in fs::read_dir(&self.0).map_err(Error::file(&self.0))?.flatten() {
            let name = PathBuf::from(entry.file_name());
            if name.to_string_lossy().starts_with("v-") && Some(&name) != kept.as_ref() {
                fs::remove_dir_all(entry.path()).map_err(Error::file(&entry.path()))?;
            }
        }
        Ok(kept.is_some())
    }

    /// Empties HAProxy's standard error, if it has more than `most` bytes.
    pub fn trim_errors(&self, most: u64) -> Result<(), Error> {
        let path = self.0.join(ERRORS);
        match fs::metadata(&path).is_ok_and(|it| it.len() > most) {
            true => append_to(&path)?.set_len(0).map_err(Error::file(&path)),
            false => Ok(()),
        }
    }

    /// The first reason that HAProxy has given for a failure, if it has given any.
    pub fn alert(&self) -> Option<String> {
        let text = fs::read(self.0.join(ERRORS)).ok()?;
        let text = String::from_utf8_lossy(&text);
        let lines = text
            .lines()
            .filter(|line| line.starts_with("[ALERT]") && !line.contains("has no server available"));
        let reason = lines.filter_map(|line| line.split_once(" : ")).next()?.1;
        Some(reason.chars().filter(|it| !it.is_control()).take(MAX_ALERT_CHARS).collect())
    }

    pub fn remove(&self) -> Result<(), Error> {
        match fs::remove_dir_all(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::file(&self.0)(error)),
            _ => Ok(()),
        }
    }
}
