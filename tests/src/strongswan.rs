//! A stock strongSwan in a namespace, with its own `/run` and `/etc/swanctl`.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, Once};

use nix::sys::signal::Signal;

use crate::{Namespace, Outcome, Process, eventually};

/// The plugins to load. They are few, as each costs time under emulation, and OpenSSL has all the algorithms.
const PLUGINS: &str = "random nonce openssl pem pkcs1 pkcs8 x509 kdf kernel-netlink socket-default vici";

pub struct Strongswan {
    namespace: Namespace,
    /// Whether it is strongSwan 6, and not this machine's own.
    is_debian_13: bool,
    charon: Mutex<Option<Process>>,
}

impl Namespace {
    /// The VICI socket of this namespace's charon, strongSwan's IKE daemon, once it has one.
    pub fn vici(&self) -> PathBuf {
        self.lab.path(format!("charon-{}", self.short_name())).join("charon.vici")
    }
}

/// Makes the kernel load the modules for ESP now. Under emulation that takes longer than IKE would wait for the first
/// SA. A kernel without ESP refuses, which does no harm.
fn load_modules(namespace: &Namespace) {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let (sa, key) = ("src 127.0.0.1 dst 127.0.0.1 proto esp spi 256", "01".repeat(20));
        if namespace.run(&format!("ip xfrm state add {sa} aead rfc4106(gcm(aes)) 0x{key} 128")).succeeded() {
            namespace.ip(&format!("xfrm state delete {sa}"));
        }
    });
}

impl Strongswan {
    /// Starts charon, and returns once its socket answers. A namespace can have only one.
    pub fn new(namespace: &Namespace) -> Self {
        Self::with_settings(namespace, "")
    }

    /// Starts charon with more lines for the `charon` section of strongswan.conf. They override the lab's own.
    pub fn with_settings(namespace: &Namespace, settings: &str) -> Self {
        Self::launch(namespace, settings, false)
    }

    /// Starts Debian 13's charon, which is of strongSwan 6.
    pub fn of_debian_13(namespace: &Namespace) -> Self {
        Self::launch(namespace, "", true)
    }

    fn launch(namespace: &Namespace, settings: &str, is_debian_13: bool) -> Self {
        let strongswan = Self { namespace: namespace.clone(), is_debian_13, charon: Mutex::default() };
        for directory in ["x509", "private"] {
            fs::create_dir_all(strongswan.path("swanctl").join(directory)).expect("a directory in the lab");
        }
        let configuration = format!(
            "charon {{
                load = {PLUGINS}
                install_routes = no
                threads = 8
                filelog {{
                    stderr {{
                        default = 1
                        ike_name = yes
                        time_format = %T
                        time_add_ms = yes
                    }}
                }}
                {settings}
            }}
            swanctl {{
                load = openssl pem pkcs1 pkcs8 x509
            }}\n"
        );
        strongswan.write("charon.conf", &configuration);
        strongswan.write("swanctl/swanctl.conf", "");
        load_modules(namespace);
        strongswan.start();
        strongswan
    }

    pub fn socket(&self) -> PathBuf {
        self.namespace.vici()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.socket().with_file_name(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).expect("a file in the lab");
    }

    fn log_name(&self) -> String {
        format!("charon-{}.log", self.namespace.short_name())
    }

    /// Prepares a command with private mounts on the usual paths. charon's pid file has a fixed path, and Debian's
    /// AppArmor profiles allow no others.
    fn command(&self, program: &str) -> Command {
        let switch = if self.is_debian_13 { crate::switch_to_debian_13() } else { ":".into() };
        let script = format!(
            r#"mount -n --bind "$0/swanctl" /etc/swanctl && mount -n --bind "$0" /run && {switch} && exec "$@""#
        );
        let mut command = self.namespace.command("unshare");
        command.args(["--mount", "sh", "-c", &script]).arg(self.path("")).arg(program);
        command.env("STRONGSWAN_CONF", "/run/charon.conf");
        command
    }

    /// Starts charon again after `stop`. It has no configuration until `load`, `reload` or an agent gives it one.
    pub fn start(&self) {
        let _ = fs::remove_file(self.path("charon.pid"));
        let process = self.namespace.spawn(&mut self.command("/usr/lib/ipsec/charon"), &self.log_name());
        assert!(self.charon.lock().expect("charon").replace(process).is_none(), "charon is already running");
        eventually("charon listens", || UnixStream::connect(self.socket()).is_ok());
    }

    /// Stops charon. With SIGTERM it tells its peers and clears the kernel's SAs. With SIGKILL it does neither.
    pub fn stop(&self, signal: Signal) {
        self.charon.lock().expect("charon").take().expect("a running charon").stop(signal);
    }

    /// Runs swanctl with words that have no spaces, such as `--list-sas`.
    pub fn swanctl(&self, arguments: &str) -> Outcome {
        Outcome::of(self.command("swanctl").args(arguments.split_whitespace()))
    }

    /// Loads this text as swanctl.conf. swanctl unloads the connections and secrets that are not in it.
    #[track_caller]
    pub fn load(&self, swanctl_conf: &str) {
        self.write("swanctl/swanctl.conf", swanctl_conf);
        self.reload();
    }

    #[track_caller]
    pub fn reload(&self) {
        self.swanctl("--load-all --noprompt").stdout();
    }

    /// Puts a certificate and its private key, both in PEM, where an operator does.
    pub fn place(&self, name: &str, certificate: &str, key: &str) {
        self.write(&format!("swanctl/x509/{name}.pem"), certificate);
        self.write(&format!("swanctl/private/{name}.pem"), key);
    }

    /// Loads only the secrets, the certificates and their keys, so an agent's connections stay.
    #[track_caller]
    pub fn load_credentials(&self) {
        self.swanctl("--load-creds --noprompt").stdout();
    }

    /// All that it has logged, through every start.
    pub fn log(&self) -> String {
        fs::read_to_string(self.namespace.lab.path(self.log_name())).unwrap_or_default()
    }
}
