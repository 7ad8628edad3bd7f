//! A load balancer's `probes` (section 3.1.5.5.7): the TCP, HTTP and HTTPS health checks of its back ends.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::dns;
use crate::fields::{Fields, Scalar, word};
use crate::{Code, Id};

pub(super) const PATH_BYTES: usize = 2048;
/// The most codes and ranges in a list of HTTP statuses.
const STATUSES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    pub id: Id,
    pub port: u16,
    /// The path of an HTTP check, or `None` for TCP. It begins with a slash, and has only visible ASCII characters.
    pub path: Option<String>,
    pub interval: Duration,
    /// The number of consecutive failures that take a back end out of rotation.
    pub count: u32,
    pub http: HttpOptions,
}

/// The further settings of a check that has a path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HttpOptions {
    pub uses_tls: bool,
    /// The name for the `Host` header and for SNI. It is a DNS name or an IPv4 address.
    pub host: Option<String>,
    /// The statuses that pass. With none, only 200 does.
    pub statuses: Vec<RangeInclusive<u16>>,
}

impl HttpOptions {
    pub fn accepts(&self, status: u16) -> bool {
        self.statuses.iter().any(|range| range.contains(&status))
            || (self.statuses.is_empty() && status == 200)
    }
}

/// HTTP status codes and ranges of them, with commas between.
struct Statuses(Vec<RangeInclusive<u16>>);

impl Scalar for Statuses {
    fn parse(text: &str) -> Result<Self, String> {
        let code = |text: &str| text.trim().parse().ok().filter(|code| (100..600).contains(code));
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(code(first)?..=code(last)?).filter(|range| !range.is_empty())
        };
        let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
        let ranges = ranges.filter(|ranges| ranges.len() <= STATUSES);
        ranges.map(Self).ok_or_else(|| "is not an HTTP status such as 204, or a range such as 200-399".into())
    }
}

/// Reads a list of HTTP status codes and ranges.
pub(super) fn statuses(fields: &mut Fields<'_>, name: &'static str) -> Vec<RangeInclusive<u16>> {
    fields.list(name, STATUSES, Code::InvalidParameterValue).into_iter().flat_map(|Statuses(it)| it).collect()
}

/// A DNS name in lower case. It has only letters, digits, hyphens and dots.
pub(super) struct HostName(pub String);

impl Scalar for HostName {
    fn parse(text: &str) -> Result<Self, String> {
        let is_name = text.len() <= 253 && text.split('.').all(dns::is_label);
        is_name.then(|| Self(text.to_ascii_lowercase())).ok_or_else(|| "is not a DNS name".into())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Tcp,
    Http,
    Https,
}

impl Scalar for Protocol {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("TCP", Self::Tcp), ("HTTP", Self::Http), ("HTTPS", Self::Https)])
    }
}

/// Percent-encodes a path for an HTTP request line, so that it cannot end that line.
pub(super) fn request_target(path: &str) -> String {
    let escaped = path.strip_prefix('/').unwrap_or(path).bytes().map(|byte| match byte {
        b'!'..=b'~' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    });
    ["/".to_owned()].into_iter().chain(escaped).collect()
}

impl Probe {
    pub(super) fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["loadBalancingRules"]);
        let seconds =
            fields.within_or_unset("intervalInSeconds", 1..=i32::MAX as u32, Code::ProbeIntervalIsOutOfRange);
        let count = fields.within_or_unset("numberOfProbes", 1..=1000, Code::NumberOfProbesIsOutOfRange);
        fields.require("port", Code::PortValueIsOutOfRange);
        let port = fields.within("port", 1..=u16::MAX, Code::PortValueIsOutOfRange);
        let path: Option<String> = fields.optional("requestPath", Code::InvalidParameterValue);
        let host = fields.optional("host", Code::InvalidParameterValue).map(|HostName(name)| name);
        let statuses = statuses(fields, "expectedStatus");
        let protocol = fields.required("protocol", Code::InvalidProtocolForProbe)?;
        for (name, is_set) in [("host", host.is_some()), ("expectedStatus", !statuses.is_empty())] {
            if is_set && protocol == Protocol::Tcp {
                fields.error(Code::InvalidParameterValue, name, "is only for HTTP and HTTPS");
            }
        }
        match (protocol, &path) {
            (Protocol::Http | Protocol::Https, None) => {
                fields.error(Code::ProbeRequestPathIsRequired, "requestPath", "is missing")
            }
            (Protocol::Tcp, Some(_)) => {
                fields.error(Code::ProbeRequestPathIsNotNull, "requestPath", "is only for HTTP")
            }
            (_, Some(path)) if path.len() > PATH_BYTES => {
                let message = format!("is longer than the limit of {PATH_BYTES} bytes");
                fields.error(Code::InvalidParameterValue, "requestPath", message);
            }
            _ => {}
        }
        Some(Self {
            id,
            port: port?,
            path: path.as_deref().map(request_target),
            interval: Duration::from_secs(seconds.unwrap_or(15).into()),
            count: count.unwrap_or(2),
            http: HttpOptions { uses_tls: protocol == Protocol::Https, host, statuses },
        })
    }
}
