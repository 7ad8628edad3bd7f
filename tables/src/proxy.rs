//! The desired state of one reverse proxy for HTTP and TLS.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Proxy {
    pub frontends: BTreeMap<SocketAddr, Frontend>,
    /// The pools, by keys that stay the same from one version to the next.
    pub pools: BTreeMap<u64, Pool>,
    /// HTML pages, by their HTTP status.
    pub error_pages: BTreeMap<u16, String>,
    pub has_http2: bool,
    pub has_access_log: bool,
}

/// One address and port that the proxy listens on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Frontend {
    /// Whether it reads HTTP, and tells its sites apart by `Host`. Otherwise it relays streams, and goes by SNI.
    pub is_http: bool,
    pub sites: Vec<Site>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    /// DNS names in lower case, each perhaps after `*.`. A site with none gets what no other does.
    pub names: Vec<String>,
    /// A certificate chain with its key. All sites of a front end have one, or none has.
    pub certificate: Option<Pem>,
    /// The first that matches is taken.
    pub paths: Vec<(Path, Action)>,
    pub default: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Path {
    Exact(String),
    Prefix(String),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Forward(u64),
    /// Sends the client to the same path elsewhere. With no `host`, that is the one it has asked for.
    Redirect {
        status: u16,
        uses_tls: bool,
        host: Option<String>,
        port: u16,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub is_http: bool,
    /// The servers with their weights. One with 0 is draining.
    pub servers: BTreeMap<SocketAddr, u16>,
    /// The longest silence of a server, in seconds.
    pub timeout: u32,
    /// The name for the `Host` header and for SNI, which a server's certificate must have.
    pub host: Option<String>,
    /// If the servers speak TLS, the authorities that may sign their certificates. An empty list means the machine's.
    pub tls: Option<Vec<Pem>>,
    /// The name of the cookie that keeps a client on one server.
    pub cookie: Option<String>,
    pub check: Check,
}

/// The health check of a pool's servers.
#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub port: Option<u16>,
    pub uses_tls: bool,
    pub host: Option<String>,
    /// The path to ask for, and the statuses that pass. With none, the check only connects.
    pub request: Option<(String, Vec<RangeInclusive<u16>>)>,
    /// The seconds between checks, and those that one may take.
    pub interval: u32,
    pub timeout: u32,
    /// The number of consecutive failures that take a server out of rotation.
    pub count: u32,
}

/// Text in PEM, which may hold a private key. `Debug` does not show it.
#[derive(Clone, PartialEq)]
pub struct Pem(pub Arc<str>);

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pem(..)")
    }
}
