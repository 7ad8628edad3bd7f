//! A load balancer's `probes` (section 3.1.5.5.7): the TCP and HTTP health checks of its back ends.

use std::time::Duration;

use crate::fields::{Fields, Scalar, word};
use crate::{Code, Id};

const PATH_BYTES: usize = 2048;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    pub id: Id,
    pub port: u16,
    /// The path of an HTTP check, or `None` for TCP. It begins with a slash, and has only visible ASCII characters.
    pub path: Option<String>,
    pub interval: Duration,
    /// The number of consecutive failures that take a back end out of rotation.
    pub count: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Tcp,
    Http,
}

impl Scalar for Protocol {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("TCP", Self::Tcp), ("HTTP", Self::Http)])
    }
}

/// Percent-encodes a path for an HTTP request line, so that it cannot end that line.
fn request_target(path: &str) -> String {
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
        match (fields.required("protocol", Code::InvalidProtocolForProbe)?, &path) {
            (Protocol::Http, None) => {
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
        })
    }
}
