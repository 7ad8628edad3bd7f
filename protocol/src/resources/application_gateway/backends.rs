//! An application gateway's pools, and the settings with which it connects to their members and checks them.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::listeners::{Pem, Protocol};
use super::siblings::{Siblings, among};
use crate::fields::{Fields, Scalar};
use crate::resources::balancer_lists::POOLS;
use crate::resources::network_interface::DEFAULT_WEIGHT;
use crate::resources::probe::{HostName, PATH_BYTES, request_target, statuses};
use crate::resources::routable::check_routable;
use crate::{Code, Id, limits};

pub(super) const HTTP_SETTINGS: &str = "backendHttpSettingsCollection";
pub(super) const TCP_SETTINGS: &str = "backendSettingsCollection";
const ROOTS: &str = "trustedRootCertificates";

#[derive(Debug)]
#[non_exhaustive]
pub struct Pool {
    pub id: Id,
    /// The members that it lists, each with its weight. NICs may join it too.
    pub addresses: Vec<(IpAddr, u16)>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct BackendSettings {
    pub id: Id,
    pub protocol: Protocol,
    pub port: u16,
    /// The longest silence of a back end, in seconds.
    pub timeout: u32,
    /// The name for the `Host` header and for SNI, which a back end's certificate must have.
    pub host: Option<String>,
    /// The authorities that may sign a back end's certificate. With none, the gateway's own are trusted.
    pub roots: Vec<Option<Pem>>,
    /// The name of the cookie that keeps a client on one back end.
    pub cookie: Option<String>,
    pub probe: Option<Arc<HealthProbe>>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct HealthProbe {
    pub protocol: Protocol,
    pub port: Option<u16>,
    pub host: Option<String>,
    /// The path, percent-encoded.
    pub path: String,
    pub statuses: Vec<RangeInclusive<u16>>,
    /// The seconds between checks, and those that one may take.
    pub interval: u32,
    pub timeout: u32,
    /// The number of consecutive failures that take a back end out of rotation.
    pub count: u32,
}

struct CookieName(String);

impl Scalar for CookieName {
    fn parse(text: &str) -> Result<Self, String> {
        let is_name =
            text.len() <= 64 && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-.".contains(&it));
        is_name
            .then(|| Self(text.into()))
            .ok_or_else(|| "is not up to 64 letters, digits, dots, hyphens and underscores".into())
    }
}

fn host_name(fields: &mut Fields<'_>, name: &'static str) -> Option<String> {
    fields.optional(name, Code::InvalidParameterValue).map(|HostName(name)| name)
}

fn seconds(fields: &mut Fields<'_>, name: &'static str) -> Option<u32> {
    fields.within(name, 1..=86_400, Code::InvalidParameterValue)
}

impl Pool {
    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["backendIPConfigurations"]);
        let addresses = fields.objects("backendAddresses", limits::BACKEND_ADDRESSES, |fields| {
            fields.refuse_unsupported(&["fqdn"]);
            let weight = fields.within("weight", 0..=1000, Code::InvalidParameterValue);
            let address = fields.required("ipAddress", Code::InvalidParameterValue);
            check_routable(fields, "ipAddress", address);
            Some((address?, weight.unwrap_or(DEFAULT_WEIGHT)))
        });
        Some(Self { id, addresses })
    }
}

impl HealthProbe {
    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let path: String = fields.optional("path", Code::InvalidParameterValue).unwrap_or_default();
        if path.len() > PATH_BYTES {
            fields.error(
                Code::InvalidParameterValue,
                "path",
                format!("is longer than the limit of {PATH_BYTES} bytes"),
            );
        }
        let statuses = fields.object("match", |fields| Some(statuses(fields, "statusCodes")));
        let interval = seconds(fields, "interval").unwrap_or(15);
        Some(Self {
            port: fields.within("port", 1..=u16::MAX, Code::PortValueIsOutOfRange),
            host: host_name(fields, "host"),
            path: request_target(&path),
            statuses: statuses.filter(|it| !it.is_empty()).unwrap_or_else(|| vec![200..=399]),
            interval,
            timeout: seconds(fields, "timeout").unwrap_or(interval),
            count: fields.within("unhealthyThreshold", 1..=1000, Code::InvalidParameterValue).unwrap_or(2),
            protocol: fields.required("protocol", Code::InvalidProtocolForProbe)?,
        })
    }
}

pub(super) struct AllSettings {
    pub http: Vec<(Id, Arc<BackendSettings>)>,
    pub tcp: Vec<(Id, Arc<BackendSettings>)>,
}

pub(super) fn read(siblings: &Siblings, fields: &mut Fields<'_>) -> (Vec<Pool>, AllSettings) {
    let most = limits::APPLICATION_CHILDREN;
    let pools = fields.children(POOLS, most, Pool::read);
    let probes =
        fields.children("probes", most, |id, fields| Some((id, Arc::new(HealthProbe::read(fields)?))));
    let roots = fields.children(ROOTS, most, |id, fields| Some((id, Pem::read(fields, false))));
    let [http, tcp] = [HTTP_SETTINGS, TCP_SETTINGS].map(|list| {
        fields.children(list, most, |id, fields| {
            let is_http = list == HTTP_SETTINGS;
            let cookie = is_http.then(|| read_cookie(fields)).flatten();
            let timeout = seconds(fields, if is_http { "requestTimeout" } else { "timeout" });
            let probe = siblings.optional(fields, ("probe", "probes"), among(&probes));
            let roots = fields.objects(ROOTS, 8, |fields| siblings.target(fields, ROOTS, among(&roots)));
            fields.require("port", Code::PortValueIsOutOfRange);
            let (port, host) = (
                fields.within("port", 1..=u16::MAX, Code::PortValueIsOutOfRange),
                host_name(fields, "hostName"),
            );
            let protocol = Protocol::read(fields, is_http)?;
            if protocol.uses_tls() && host.is_none() && roots.is_empty() {
                let message =
                    format!("is needed to verify the back ends' certificates, unless there are {ROOTS}");
                fields.error(Code::InvalidParameterValue, "hostName", message);
            }
            let timeout = timeout.unwrap_or(if is_http { 30 } else { 1800 });
            let settings = BackendSettings {
                id: id.clone(),
                protocol,
                port: port?,
                timeout,
                host,
                roots,
                cookie,
                probe,
            };
            Some((id, Arc::new(settings)))
        })
    });
    (pools, AllSettings { http, tcp })
}

fn read_cookie(fields: &mut Fields<'_>) -> Option<String> {
    let name = fields.optional("affinityCookieName", Code::InvalidParameterValue);
    let name = name.map_or_else(|| "ApplicationGatewayAffinity".into(), |CookieName(name)| name);
    fields.flag("cookieBasedAffinity").then_some(name)
}
