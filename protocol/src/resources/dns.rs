//! `iDnsServer` (section 3.1.5.25): the DNS zone and the upstream servers for guests. Other resources' `dnsServers` are
//! read here too.

use std::net::IpAddr;

use crate::fields::Fields;
use crate::text::quoted;
use crate::{Code, Severity, limits};

/// The longest zone. It leaves room in a DNS name for a NIC's label and its network's.
const ZONE_BYTES: usize = 125;

#[derive(Debug)]
pub struct DnsServer {
    /// The zone that guests' names are in, in lower case and with no trailing dot.
    pub zone: String,
    pub upstreams: Vec<IpAddr>,
}

/// Whether `text` is a valid DNS label.
pub fn is_label(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

pub(super) const NOT_A_LABEL: &str = "is not 1 to 63 letters, digits, hyphens and underscores";

/// Reads the `dnsServers` of this object.
pub(super) fn servers(fields: &mut Fields<'_>) -> Vec<IpAddr> {
    fields.list("dnsServers", limits::DNS_SERVERS, Code::InvalidIPAddress)
}

impl DnsServer {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let upstreams = fields.objects("connections", limits::DNS_SERVERS, |fields| {
            const ADDRESSES: &str = "managementAddresses";
            fields.keep(&["credential", "credentialType", "port", "protocol"]);
            let texts = fields.list::<String>(ADDRESSES, limits::DNS_SERVERS, Code::InvalidIPAddress);
            let parse = |text: String| {
                let unused = |_| {
                    let message = format!("{} is not an IP address, and is not asked", quoted(&text));
                    fields.report(Severity::Unenforced, ADDRESSES, message);
                };
                text.parse::<IpAddr>().map_err(unused).ok()
            };
            Some(texts.into_iter().filter_map(parse).collect::<Vec<_>>())
        });
        let zone = fields.required::<String>("zone", Code::InvalidParameterValue)?;
        let zone = zone.trim_end_matches('.').to_ascii_lowercase();
        if zone.len() > ZONE_BYTES || !zone.split('.').all(is_label) {
            let message = format!("{} is not a DNS name of at most {ZONE_BYTES} bytes", quoted(&zone));
            fields.error(Code::InvalidParameterValue, "zone", message);
        }
        Some(Self { zone, upstreams: upstreams.concat() })
    }
}
