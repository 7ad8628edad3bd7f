//! Writes HAProxy's configuration, and the files that it names.
//!
//! A tenant's text gets in only through `word` or `dns_name`, or as the contents of a file of its own.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;

use southd_tables::fingerprint;
use southd_tables::proxy::{Action, Check, Frontend, Path, Pool, Proxy, Site};

pub(crate) const MAIN_FILE: &str = "haproxy.cfg";
/// The link, in the working directory, to the directory of the files that HAProxy is to read.
pub(crate) const CURRENT: &str = "current";
/// The file that carries the servers' health from one process to the next.
pub(crate) const STATE_FILE: &str = "servers";
/// How long a client's connection may wait for its next request.
pub(crate) const KEEP_ALIVE_SECONDS: u64 = 30;
const MAX_WEIGHT: u32 = 256;
const MAX_THREADS: usize = 4;

/// One version of a proxy's files.
pub(crate) struct Config {
    /// A hash of the files. A process that has loaded them gives it as its `description`.
    pub version: String,
    pub files: BTreeMap<String, String>,
}

/// Any text as one word of the configuration. Everything that could end a word or begin a comment is escaped.
fn word(text: &str) -> String {
    let escaped = text.bytes().map(|byte| match byte {
        b'/' | b'.' | b'-' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("\\x{:02x}", byte.max(1)),
    });
    escaped.collect()
}

/// A DNS name, for the places where HAProxy would read even an escaped character as part of an expression.
fn dns_name(text: &str) -> String {
    text.replace(|it: char| !it.is_ascii_alphanumeric() && !".-*".contains(it), "_")
}

pub(crate) fn frontend_name(address: SocketAddr) -> String {
    format!("{}:{}", address.ip(), address.port())
}

pub(crate) fn pool_name(key: u64) -> String {
    format!("pool-{key:016x}")
}

/// A server's name. HAProxy restores a server's ports and its use of TLS from its saved state, so the name changes with them.
pub(crate) fn server_name(pool: &Pool, address: SocketAddr) -> String {
    format!(
        "{:016x}",
        fingerprint(&(address.to_string(), pool.check.port, pool.tls.is_some(), pool.check.uses_tls))
    )
}

/// The names of a front end's sites with their numbers, in the order of matching: exact names, then the longest wildcards.
fn matches(sites: &[Site]) -> Vec<(usize, String)> {
    let mut all: Vec<_> = sites
        .iter()
        .enumerate()
        .flat_map(|(number, site)| site.names.iter().map(move |name| (number, name)))
        .collect();
    all.sort_by_key(|(_, name)| (name.starts_with('*'), std::cmp::Reverse(name.len())));
    let pattern = |name: &str| match name.strip_prefix('*') {
        Some(suffix) => format!("-i -m end -- {}", word(suffix)),
        None => format!("-i -m str -- {}", word(name)),
    };
    all.into_iter().map(|(number, name)| (number, pattern(name))).collect()
}

#[derive(Default)]
struct Writer {
    text: String,
    files: BTreeMap<String, String>,
}

macro_rules! line {
    ($writer:expr, $($format:tt)*) => {{
        let line = format!($($format)*);
        let _ = writeln!($writer.text, "{line}");
    }};
}

impl Config {
    pub fn of(proxy: &Proxy) -> Self {
        let mut writer = Writer::default();
        writer.defaults(proxy);
        for (number, (address, frontend)) in proxy.frontends.iter().enumerate() {
            writer.frontend(proxy, number, *address, frontend);
        }
        proxy.pools.iter().for_each(|(key, pool)| writer.pool(*key, pool));
        let Writer { text, mut files } = writer;
        let version = format!("{:016x}", fingerprint(&(&text, &files)));
        files.insert(MAIN_FILE.into(), format!("global\n  description {version}\n{text}"));
        Self { version, files }
    }
}

impl Writer {
    /// Adds a file, and gives the path by which HAProxy finds it.
    fn file(&mut self, name: String, contents: String) -> String {
        let path = format!("{CURRENT}/{name}");
        self.files.insert(name, contents);
        path
    }

    fn defaults(&mut self, proxy: &Proxy) {
        let threads = std::thread::available_parallelism().map_or(1, |it| it.get().min(MAX_THREADS));
        line!(
            self,
            "  nbthread {threads}
  fd-hard-limit 65536
  mworker-max-reloads 100
  server-state-file {STATE_FILE}
  ssl-default-bind-options ssl-min-ver TLSv1.2
  ssl-load-extra-files none
defaults
  timeout connect 2s
  timeout client 30m
  timeout tunnel 30m
  timeout http-request {KEEP_ALIVE_SECONDS}s
  timeout http-keep-alive {KEEP_ALIVE_SECONDS}s
  retries 3
  option redispatch 1
  option dontlognull
  option idle-close-on-response
  load-server-state-from-file global"
        );
        for (status, page) in &proxy.error_pages {
            let file = self.file(format!("{status}.html"), page.clone());
            line!(
                self,
                "  http-error status {status} content-type 'text/html; charset=utf-8' file {file} hdr Cache-Control no-store"
            );
        }
        // HAProxy does not start with no listener.
        line!(self, "frontend idle\n  bind abns@southd-idle");
    }

    fn frontend(&mut self, proxy: &Proxy, number: usize, address: SocketAddr, frontend: &Frontend) {
        let mut options = self.certificates(number, &frontend.sites);
        let uses_tls = !options.is_empty();
        if uses_tls && frontend.is_http {
            options += if proxy.has_http2 { " alpn h2,http/1.1" } else { " alpn http/1.1" };
        }
        line!(
            self,
            "frontend {}\n  bind {}:{}{options}",
            frontend_name(address),
            address.ip(),
            address.port()
        );
        line!(self, "  mode {}", if frontend.is_http { "http" } else { "tcp" });
        if proxy.has_access_log {
            self.log(frontend.is_http);
        }
        match frontend.is_http {
            true => self.http_routes(&frontend.sites, uses_tls, address.port()),
            false => self.stream_routes(&frontend.sites),
        }
    }

    /// The options of `bind` that give each name its certificate. The first certificate is for all other names.
    fn certificates(&mut self, frontend: usize, sites: &[Site]) -> String {
        let mut lines = Vec::new();
        for (number, site) in sites.iter().enumerate() {
            let Some(pem) = &site.certificate else { continue };
            let file = self.file(format!("{frontend}-{number}.pem"), format!("{}\n", pem.0));
            match site.names.is_empty() {
                true => lines.insert(0, format!("{file} !*\n")),
                false => lines.extend(site.names.iter().map(|name| format!("{file} {}\n", dns_name(name)))),
            }
        }
        match lines.is_empty() {
            true => String::new(),
            false => format!(" ssl crt-list {}", self.file(format!("{frontend}.list"), lines.concat())),
        }
    }

    fn log(&mut self, is_http: bool) {
        let request = r#""method":"%[capture.req.method,json]","host":"%[var(txn.host),bytes(0,255),json]","uri":"%[capture.req.uri,json]","status":%ST,"#;
        let request = if is_http { request } else { "" };
        line!(self, "  log stdout len 16384 format raw local0");
        line!(
            self,
            r#"  log-format '{{"time":%Ts.%ms,"client":"%ci","vip":"%fi","port":%fp,{request}"backend":"%si","bytesIn":%U,"bytesOut":%B,"milliseconds":%Tt,"end":"%ts"}}'"#
        );
    }

    /// Sets `txn.site` by the host and `txn.action` by the path, and then takes that action.
    fn http_routes(&mut self, sites: &[Site], uses_tls: bool, port: u16) {
        line!(self, "  http-request set-var(txn.host) req.hdr(host),field(1,:),rtrim(.)");
        line!(self, "  http-request set-header X-Forwarded-For %[src]");
        line!(
            self,
            "  http-request set-header X-Forwarded-Proto {}",
            if uses_tls { "https" } else { "http" }
        );
        line!(self, "  http-request set-header X-Forwarded-Port {port}");
        let named = matches(sites)
            .into_iter()
            .map(|(site, pattern)| (site, format!(" {{ var(txn.host) {pattern} }}")));
        let rest = sites.iter().position(|site| site.names.is_empty()).map(|site| (site, String::new()));
        for (site, condition) in named.chain(rest) {
            line!(
                self,
                "  http-request set-var(txn.site,ifnotset) int({site}){}{condition}",
                if condition.is_empty() { "" } else { " if" }
            );
        }
        let mut actions = BTreeMap::new();
        for (number, site) in sites.iter().enumerate() {
            let paths = site.paths.iter().map(|(path, action)| match path {
                Path::Exact(path) => (format!(" {{ path -m str -- {} }}", word(path)), action),
                Path::Prefix(path) => (format!(" {{ path -m beg -- {} }}", word(path)), action),
            });
            for (condition, action) in paths.chain([(String::new(), &site.default)]) {
                let next = actions.len();
                let action = *actions.entry(action).or_insert(next);
                line!(
                    self,
                    "  http-request set-var(txn.action,ifnotset) int({action}) if {{ var(txn.site) -m int {number} }}{condition}"
                );
            }
        }
        line!(self, "  http-request return status 404 unless {{ var(txn.action) -m found }}");
        // HAProxy wants all of `http-request` before `use_backend`, and redirects sort last.
        for (action, number) in actions.into_iter().rev() {
            let condition = format!("if {{ var(txn.action) -m int {number} }}");
            match action {
                Action::Forward(pool) => line!(self, "  use_backend {} {condition}", pool_name(*pool)),
                Action::Redirect { status, uses_tls, host, port } => {
                    let (scheme, usual) = if *uses_tls { ("https", 443) } else { ("http", 80) };
                    let host = host.as_deref().map_or("%[var(txn.host)]".into(), dns_name);
                    let port = if *port == usual { String::new() } else { format!(":{port}") };
                    line!(
                        self,
                        "  http-request redirect code {status} location {scheme}://{host}{port}%[pathq] {condition}"
                    );
                }
            }
        }
    }

    fn stream_routes(&mut self, sites: &[Site]) {
        let pool_of =
            |site: &Site| if let Action::Forward(pool) = site.default { Some(pool_name(pool)) } else { None };
        for (site, pattern) in matches(sites) {
            sites
                .get(site)
                .and_then(pool_of)
                .inspect(|pool| line!(self, "  use_backend {pool} if {{ ssl_fc_sni {pattern} }}"));
        }
        sites
            .iter()
            .find(|site| site.names.is_empty())
            .and_then(pool_of)
            .inspect(|pool| line!(self, "  default_backend {pool}"));
    }

    fn pool(&mut self, key: u64, pool: &Pool) {
        line!(self, "backend {}\n  mode {}", pool_name(key), if pool.is_http { "http" } else { "tcp" });
        line!(self, "  balance roundrobin\n  timeout server {}s", pool.timeout);
        match (pool.is_http, &pool.host) {
            (true, Some(host)) => line!(self, "  http-request set-header Host {}", dns_name(host)),
            (true, None) => {}
            (false, _) => line!(self, "  timeout tunnel {}s", pool.timeout),
        }
        pool.cookie
            .iter()
            .for_each(|name| line!(self, "  cookie {} insert indirect nocache httponly", word(name)));
        let options = self.tls_options(key, pool) + &self.check_options(&pool.check);
        let heaviest = pool.servers.values().map(|weight| u32::from(*weight)).fold(MAX_WEIGHT, u32::max);
        for (address, weight) in &pool.servers {
            let (name, weight) =
                (server_name(pool, *address), (u32::from(*weight) * MAX_WEIGHT).div_ceil(heaviest));
            let cookie = if pool.cookie.is_some() { format!(" cookie {name}") } else { String::new() };
            line!(
                self,
                "  server {name} {}:{} weight {weight}{cookie}{options}",
                address.ip(),
                address.port()
            );
        }
    }

    fn tls_options(&mut self, key: u64, pool: &Pool) -> String {
        let Some(roots) = &pool.tls else { return " verify none".into() };
        let roots = match roots.is_empty() {
            true => "@system-ca".into(),
            false => self.file(
                format!("{}.pem", pool_name(key)),
                roots.iter().map(|pem| format!("{}\n", pem.0)).collect(),
            ),
        };
        let name =
            pool.host.as_deref().map(dns_name).map(|name| format!(" sni str({name}) verifyhost {name}"));
        format!(" ssl verify required ca-file {roots}{}", name.unwrap_or_default())
    }

    fn check_options(&mut self, check: &Check) -> String {
        let host = dns_name(check.host.as_deref().unwrap_or("localhost"));
        line!(self, "  timeout check {}s", check.timeout);
        if let Some((path, statuses)) = &check.request {
            let statuses =
                Vec::from_iter(statuses.iter().map(|range| format!("{}-{}", range.start(), range.end())));
            line!(
                self,
                "  option httpchk\n  http-check send meth GET uri {} ver HTTP/1.1 hdr Host {host}",
                word(path)
            );
            line!(self, "  http-check expect status {}", statuses.join(","));
        }
        // HAProxy holds a certificate to the name in SNI, so none is sent unless one is given.
        let tls = match (check.uses_tls, &check.host) {
            (true, Some(_)) => format!("check-ssl check-sni {host}"),
            (true, None) => "check-ssl".into(),
            (false, _) => "no-check-ssl".into(),
        };
        let port = check.port.map(|port| format!(" port {port}")).unwrap_or_default();
        format!(" check inter {}s fall {} rise 1 {tls}{port}", check.interval, check.count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_can_end_its_word_or_begin_an_expression() {
        let hostile = "a b\n\t\"'#\\$%[x]{}(),\0é";
        let is_plain =
            |text: &str, more: &str| text.chars().all(|it| it.is_ascii_alphanumeric() || more.contains(it));
        assert!(is_plain(&word(hostile).replace("\\x", ""), ""), "{}", word(hostile));
        assert!(is_plain(&dns_name(hostile), "_"), "{}", dns_name(hostile));
        assert_eq!(word("/a-b_c.d e"), "/a-b_c.d\\x20e");
    }
}
