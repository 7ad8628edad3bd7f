//! The agent's settings. A flag overrides the configuration file, which overrides the default.

pub mod nic_name;
pub mod table_sizes;
mod uplinks;

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};
use southd_daemon::{ConfigError, Monitor, read_config};
use southd_haproxy::Launcher;
use southd_protocol::ResourceRef;
use southd_tables::mux::MAX_UPLINKS;
use southd_vswitch::TunnelSettings;

use self::table_sizes::TableSizes;
use self::uplinks::Uplinks;
use crate::Error;

const DEFAULT_FILE: &str = "/etc/southd/southd.toml";
const FLOW_LIMITS: std::ops::RangeInclusive<u32> = 64..=1 << 26;

#[derive(Args, Clone, Default)]
#[command(next_display_order = 200)]
pub struct DirectoryFlags {
    /// A TOML file whose keys are the flags of `run` [default: /etc/southd/southd.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the last good goal is kept [default: /var/lib/southd]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Where the agent's socket is [default: /run/southd]
    #[arg(long, value_name = "DIR")]
    run_dir: Option<PathBuf>,
    /// Where maps are pinned, on a BPF file system [default: /sys/fs/bpf/southd]
    #[arg(long, value_name = "DIR")]
    bpf_dir: Option<PathBuf>,
    /// strongSwan's control socket [default: /var/run/charon.vici]
    #[arg(long, value_name = "PATH")]
    vici: Option<PathBuf>,
}

#[derive(Args, Default)]
pub struct RunFlags {
    /// The resource that this machine is, such as /servers/h1, /loadBalancerMuxes/m1 or /gateways/g1
    #[arg(long, value_name = "REF")]
    node: Option<String>,
    /// The interface that leads to the other nodes. Repeat it for a machine with several routed links
    #[arg(long, value_name = "IFACE")]
    uplink: Vec<String>,
    /// A goal file, or a directory of *.json, to watch
    #[arg(long, value_name = "PATH", conflicts_with = "controller")]
    goal: Option<PathBuf>,
    /// The controllers to dial, separated by commas
    #[arg(long, value_name = "HOST:PORT")]
    controller: Option<String>,
    /// Holds ca.pem, cert.pem and key.pem for the controller
    #[arg(long, value_name = "DIR")]
    tls_dir: Option<PathBuf>,
    /// On a gateway, the interface that leads to the sites [default: the uplink]
    #[arg(long, value_name = "IFACE")]
    external: Option<String>,
    /// On a gateway, the HAProxy program to run for application gateways, or systemd for the packaged service [default: haproxy]
    #[arg(long, value_name = "PATH")]
    haproxy: Option<PathBuf>,
    /// The size of the flow table [default: 524288]
    #[arg(long, value_name = "COUNT")]
    max_flows: Option<u32>,
    /// Other sizes for tables that the goal fills, such as rules=262144,routes=524288
    #[arg(long, value_name = "TABLE=ENTRIES", value_delimiter = ',')]
    table_size: Vec<String>,
    /// The uplink's speed, which reservations share [default: what its driver says]
    #[arg(long, value_name = "MBIT/S")]
    uplink_mbps: Option<NonZeroU32>,
    /// What writes and removes a host's VXLAN headers: bpf, or kernel so that its firewall sees every tunnel packet [default: bpf]
    #[arg(long, value_name = "KIND", hide_possible_values = true)]
    tunnel_datapath: Option<TunnelDatapath>,
    /// The DSCP of a tunnel packet's outer header: zero, or copy to take the inner packet's [default: zero]
    #[arg(long, value_name = "MODE", hide_possible_values = true)]
    tunnel_dscp: Option<TunnelDscp>,
    /// The goal's directory for flow logs must lie under it [default: /var/log/southd]
    #[arg(long, value_name = "DIR")]
    audit_root: Option<PathBuf>,
    /// The most disk that flow logs take [default: 1024]
    #[arg(long, value_name = "MIB")]
    audit_max_mib: Option<NonZeroU32>,
    /// Where metrics and health are served, or off [default: 127.0.0.1:7641]
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<Monitor>,
    /// In a sandbox, the mount namespace in which a gateway keeps its tenants' namespaces [default: its own]
    #[arg(long, value_name = "PATH")]
    mount_namespace: Option<PathBuf>,
    #[command(flatten)]
    directories: DirectoryFlags,
}

/// The keys of the configuration file.
#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Keys {
    node: Option<String>,
    uplink: Option<Uplinks>,
    external: Option<String>,
    vici: Option<PathBuf>,
    haproxy: Option<PathBuf>,
    goal: Option<PathBuf>,
    controller: Option<Controllers>,
    #[serde(alias = "tls_dir")]
    tls_dir: Option<PathBuf>,
    #[serde(alias = "max_flows")]
    max_flows: Option<u32>,
    #[serde(default, alias = "table_size")]
    table_size: BTreeMap<String, u32>,
    #[serde(alias = "uplink_mbps")]
    uplink_mbps: Option<NonZeroU32>,
    #[serde(alias = "tunnel_datapath")]
    tunnel_datapath: Option<TunnelDatapath>,
    #[serde(alias = "tunnel_dscp")]
    tunnel_dscp: Option<TunnelDscp>,
    #[serde(alias = "audit_root")]
    audit_root: Option<PathBuf>,
    #[serde(alias = "audit_max_mib")]
    audit_max_mib: Option<NonZeroU32>,
    metrics: Option<Monitor>,
    #[serde(alias = "mount_namespace")]
    mount_namespace: Option<PathBuf>,
    #[serde(default)]
    json: bool,
    #[serde(alias = "state_dir")]
    state_dir: Option<PathBuf>,
    #[serde(alias = "run_dir")]
    run_dir: Option<PathBuf>,
    #[serde(alias = "bpf_dir")]
    bpf_dir: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected \"HOST:PORT\" or a list of them")]
enum Controllers {
    Text(String),
    List(Vec<String>),
}

#[derive(Clone, Copy, PartialEq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum TunnelDatapath {
    Bpf,
    Kernel,
}

#[derive(Clone, Copy, PartialEq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum TunnelDscp {
    Zero,
    Copy,
}

#[derive(Clone)]
pub struct Directories {
    pub state: PathBuf,
    pub run: PathBuf,
    pub bpf: PathBuf,
    pub vici: PathBuf,
}

/// Where the goal comes from.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Origin {
    Files(PathBuf),
    Controller { addresses: Vec<String>, tls_dir: PathBuf },
}

/// The settings of `southd run`, after flags, file and defaults have been merged.
#[derive(Clone)]
pub struct Config {
    pub node: ResourceRef,
    /// The first of `uplinks`.
    pub uplink: String,
    pub uplinks: Vec<String>,
    pub external: String,
    pub haproxy: Launcher,
    pub origin: Origin,
    pub max_flows: u32,
    pub table_sizes: TableSizes,
    pub uplink_mbps: Option<NonZeroU32>,
    pub tunnels: TunnelSettings,
    pub flow_log: FlowLogSettings,
    pub metrics: Option<Monitor>,
    pub mount_namespace: Option<PathBuf>,
    pub logs_json: bool,
    pub directories: Directories,
    /// Whether this is a MUX that runs in its host's process.
    pub is_hosted: bool,
}

impl Config {
    /// The settings of the MUX `node`, when it runs in this host's process.
    pub fn of_hosted_mux(&self, node: &ResourceRef) -> Self {
        Self {
            node: node.clone(),
            directories: self.directories.of_hosted_mux(),
            is_hosted: true,
            ..self.clone()
        }
    }
}

impl Directories {
    /// The directories of a MUX that runs in this host's process.
    pub fn of_hosted_mux(&self) -> Self {
        let [state, run, bpf] = [&self.state, &self.run, &self.bpf].map(|path| path.join("mux"));
        Self { state, run, bpf, vici: self.vici.clone() }
    }
}

impl DirectoryFlags {
    /// Reads the configuration file, ignoring the keys that are not `wanted`.
    fn keys(&self, wanted: fn(&str) -> bool) -> Result<Keys, Error> {
        let path = self.config.as_deref().unwrap_or(Path::new(DEFAULT_FILE));
        match read_config(path, wanted) {
            Err(ConfigError::Unreadable { source, .. })
                if self.config.is_none() && source.kind() == io::ErrorKind::NotFound =>
            {
                Ok(Keys::default())
            }
            Err(ConfigError::Unreadable { source, .. }) => Err(Error::file("read", path)(source)),
            keys => keys.map_err(|error| Error::Usage(error.to_string())),
        }
    }

    /// The error for which `southd run` would refuse the configuration file, if there is one.
    pub fn config_error(&self) -> Option<Error> {
        self.keys(|_| true).err()
    }

    fn over(self, keys: &Keys) -> Directories {
        let pick = |flag: Option<PathBuf>, key: &Option<PathBuf>, default: &str| {
            flag.or_else(|| key.clone()).unwrap_or_else(|| default.into())
        };
        Directories {
            state: pick(self.state_dir, &keys.state_dir, "/var/lib/southd"),
            run: pick(self.run_dir, &keys.run_dir, "/run/southd"),
            bpf: pick(self.bpf_dir, &keys.bpf_dir, "/sys/fs/bpf/southd"),
            vici: pick(self.vici, &keys.vici, "/var/run/charon.vici"),
        }
    }

    /// Finds the directories. A mistake in another key of the file does not stop a command that needs only these.
    pub fn resolve(&self) -> Result<Directories, Error> {
        let is_directory =
            |key: &str| ["state-dir", "run-dir", "bpf-dir", "vici"].contains(&&*key.replace('_', "-"));
        Ok(self.clone().over(&self.keys(is_directory)?))
    }

    /// The settings that `southd run` would have if it were given no other flags.
    pub fn settings(&self) -> Result<Config, Error> {
        RunFlags { directories: self.clone(), ..RunFlags::default() }.resolve(false)
    }
}

fn needed<T>(value: Option<T>, name: &str) -> Result<T, Error> {
    value.ok_or_else(|| {
        Error::Usage(format!("--{name} is needed, as a flag or as a key of the configuration file"))
    })
}

impl RunFlags {
    pub fn resolve(self, logs_json: bool) -> Result<Config, Error> {
        let keys = self.directories.keys(|_| true)?;
        let directories = self.directories.over(&keys);
        let text = needed(self.node.or(keys.node), "node")?;
        let node: ResourceRef =
            text.parse().map_err(|error| Error::Usage(format!("--node {text:?} {error}")))?;
        if !node.kind.is_node() {
            return Err(Error::Usage(format!(
                "--node {node} is not one of /servers, /loadBalancerMuxes or /gateways"
            )));
        }
        let uplinks = keys.uplink.filter(|_| self.uplink.is_empty()).map_or(self.uplink, |names| names.0);
        let uplink = needed(uplinks.first().cloned(), "uplink")?;
        if uplinks.len() > MAX_UPLINKS {
            return Err(Error::Usage(format!("--uplink may be given at most {MAX_UPLINKS} times")));
        }
        let (goal, controller) = match (self.goal, self.controller) {
            (None, None) => (keys.goal, keys.controller),
            (goal, controller) => (goal, controller.map(Controllers::Text)),
        };
        let origin = match (goal, controller) {
            (Some(path), None) => Origin::Files(path),
            (None, Some(controllers)) => Origin::Controller {
                addresses: controllers.addresses()?,
                tls_dir: needed(self.tls_dir.or(keys.tls_dir), "tls-dir")?,
            },
            _ => return Err(Error::Usage("exactly one of --goal and --controller is needed".into())),
        };
        let max_flows = self.max_flows.or(keys.max_flows).unwrap_or(southd_vswitch::DEFAULT_MAX_FLOWS);
        if !FLOW_LIMITS.contains(&max_flows) {
            return Err(Error::Usage(format!(
                "--max-flows must be from {} to {}",
                FLOW_LIMITS.start(),
                FLOW_LIMITS.end()
            )));
        }
        let sizes = keys.table_size.iter().map(|(table, size)| format!("{table}={size}"));
        let table_sizes = TableSizes::parse(sizes.chain(self.table_size))?;
        let root = self.audit_root.or(keys.audit_root).unwrap_or_else(|| "/var/log/southd".into());
        let flow_log = FlowLogSettings {
            root: std::path::absolute(&root)
                .map_err(|error| Error::Usage(format!("--audit-root {root:?}: {error}")))?,
            max_bytes: u64::from(self.audit_max_mib.or(keys.audit_max_mib).map_or(1024, NonZeroU32::get))
                << 20,
        };
        let uplink_mbps = self.uplink_mbps.or(keys.uplink_mbps);
        let external = self.external.or(keys.external).unwrap_or_else(|| uplink.clone());
        let program = self.haproxy.or(keys.haproxy).unwrap_or_else(|| "haproxy".into());
        let haproxy =
            if program == Path::new("systemd") { Launcher::Systemd } else { Launcher::Program(program) };
        let mut tunnels = TunnelSettings::default();
        tunnels.uses_device = self.tunnel_datapath.or(keys.tunnel_datapath) == Some(TunnelDatapath::Kernel);
        tunnels.copies_dscp = self.tunnel_dscp.or(keys.tunnel_dscp) == Some(TunnelDscp::Copy);
        Ok(Config {
            node,
            uplink,
            uplinks,
            external,
            haproxy,
            origin,
            max_flows,
            table_sizes,
            uplink_mbps,
            tunnels,
            flow_log,
            metrics: self.metrics.or(keys.metrics),
            mount_namespace: self.mount_namespace.or(keys.mount_namespace),
            logs_json: logs_json || keys.json,
            directories,
            is_hosted: false,
        })
    }
}

impl Controllers {
    fn addresses(self) -> Result<Vec<String>, Error> {
        let text = match self {
            Self::Text(text) => text,
            Self::List(list) => list.join(","),
        };
        let address = |address: &str| match address.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() && !host.contains('/') => {
                Ok(address.to_owned())
            }
            _ => Err(Error::Usage(format!("--controller {address:?} is not of the form HOST:PORT"))),
        };
        text.split(',').map(str::trim).map(address).collect()
    }
}

/// Where flow logs may be written, and how much disk they may take.
#[derive(Clone)]
pub struct FlowLogSettings {
    pub root: PathBuf,
    pub max_bytes: u64,
}
