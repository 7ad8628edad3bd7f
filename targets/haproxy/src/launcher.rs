//! Starts and stops an HAProxy, as a systemd service or as the agent's own child.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, chdir, setgid, setgroups, setuid};
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep};

use crate::Error;
use crate::config::{CURRENT, MAIN_FILE};
use crate::directory::{ACCESS_LOG, Directory, ERRORS, SOCKET, append_to};
use crate::master::Master;

/// The user that distributions' packages of HAProxy make. Its group may read a proxy's files.
const USER: &str = "haproxy";
/// Where HAProxy sees its directory.
const HOME: &CStr = c"/mnt";
const UNIT: &str = "southd-haproxy";
/// It exists if systemd has booted the machine.
const SYSTEMD_RUNS: &str = "/run/systemd/system";
const STOP_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq)]
pub enum Launcher {
    /// Instances of the service `southd-haproxy@`.
    Systemd,
    /// This program, as the user `haproxy`.
    Program(PathBuf),
}

/// How proxies are started, and the directories that have an entry with each proxy's name.
#[derive(Clone, Debug)]
pub struct Settings {
    pub launcher: Launcher,
    pub work: PathBuf,
    pub namespaces: PathBuf,
    pub logs: PathBuf,
}

pub(crate) fn user() -> Result<User, Error> {
    User::from_name(USER)
        .ok()
        .flatten()
        .ok_or_else(|| Error::NotInstalled(format!("there is no user {USER}")))
}

async fn systemctl(action: &'static str, name: &str) -> Result<(), Error> {
    let mut command = Command::new("systemctl");
    let output = command
        .args([action, "--no-ask-password", &format!("{UNIT}@{name}.service")])
        .stdin(Stdio::null())
        .output()
        .await;
    let cause = match output {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => String::from_utf8_lossy(&output.stderr).lines().next().unwrap_or_default().into(),
        Err(error) => format!("systemctl: {error}"),
    };
    Err(Error::Process { action, cause })
}

fn spawn(program: &Path, directory: &Directory, namespace: &Path) -> Result<Child, Error> {
    let failure = |cause| Error::Process { action: "start", cause };
    let namespace = File::open(namespace).map_err(|error| failure(format!("{namespace:?}: {error}")))?;
    let home =
        CString::new(directory.0.as_os_str().as_bytes()).map_err(|error| failure(error.to_string()))?;
    let User { uid, gid, .. } = user()?;
    let mut command = Command::new(program);
    command.args(["-W", "-f", &format!("{CURRENT}/{MAIN_FILE}"), "-S", &format!("unix@{SOCKET},mode,666")]);
    command.env_clear().env("PATH", "/usr/local/sbin:/usr/sbin:/sbin:/usr/bin:/bin").stdin(Stdio::null());
    command.stdout(append_to(&directory.0.join(ACCESS_LOG))?).stderr(append_to(&directory.0.join(ERRORS))?);
    // The directory's parents are closed to that user, so it gets a mount of its own, as it does in the service.
    let confine = move || {
        const NONE: Option<&CStr> = None;
        setns(&namespace, CloneFlags::CLONE_NEWNET).and_then(|()| unshare(CloneFlags::CLONE_NEWNS))?;
        mount(NONE, c"/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
        mount(Some(home.as_c_str()), HOME, NONE, MsFlags::MS_BIND, NONE).and_then(|()| chdir(HOME))?;
        setgroups(&[]).and_then(|()| setgid(gid)).and_then(|()| setuid(uid))?;
        Ok(nix::sys::prctl::set_no_new_privs()?)
    };
    // SAFETY: `confine` only makes system calls, so it is safe between fork and exec.
    unsafe { command.pre_exec(confine) }.spawn().map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => Error::NotInstalled(format!("there is no program {program:?}")),
        _ => failure(error.to_string()),
    })
}

impl Settings {
    pub(crate) fn directory(&self, name: &str) -> Directory {
        Directory(self.work.join(name))
    }

    pub(crate) fn master(&self, name: &str) -> Master {
        Master(self.work.join(name).join(SOCKET))
    }

    pub(crate) fn access_log(&self, name: &str) -> PathBuf {
        self.logs.join(name).with_extension("log")
    }

    /// Starts a proxy on its staged files. Gives its process, if that is the agent's child.
    pub(crate) async fn start(&self, name: &str) -> Result<Option<Child>, Error> {
        let (directory, log) = (self.directory(name), self.access_log(name));
        std::fs::create_dir_all(&self.logs).map_err(Error::file(&self.logs))?;
        append_to(&log)?;
        append_to(&directory.0.join(ERRORS))?;
        directory.link(ACCESS_LOG, &log)?;
        match &self.launcher {
            Launcher::Systemd => systemctl("restart", name).await.map(|()| None),
            Launcher::Program(program) => spawn(program, &directory, &self.namespaces.join(name)).map(Some),
        }
    }

    /// Ends a proxy's processes, and with them its connections. It works whichever way that proxy was started.
    pub(crate) async fn stop(&self, name: &str) -> Result<(), Error> {
        // This fails on a machine that lacks the service, where a proxy is found by its socket.
        if self.launcher == Launcher::Systemd
            && Path::new(SYSTEMD_RUNS).exists()
            && systemctl("stop", name).await.is_ok()
        {
            tracing::debug!("the service of {name} is stopped");
        } else if self.master(name).0.exists() && self.master(name).pid().await.is_none() {
            // A master does not listen while it executes itself again.
            sleep(Duration::from_millis(500)).await;
        }
        let (master, deadline) = (self.master(name), Instant::now() + STOP_TIME);
        // A process in another PID namespace has the ID 0, which would mean the agent's whole group.
        while let Some(pid) = master.pid().await.filter(|pid| *pid > 0) {
            let is_late = Instant::now() > deadline;
            match kill(Pid::from_raw(pid), if is_late { Signal::SIGKILL } else { Signal::SIGTERM }) {
                Err(nix::Error::EPERM) => return systemctl("stop", name).await,
                _ if is_late => break,
                _ => sleep(Duration::from_millis(20)).await,
            }
        }
        Ok(())
    }
}
