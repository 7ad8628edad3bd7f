//! An application gateway's listeners and their certificates.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::siblings::{Siblings, among};
use crate::child_reference::child_path;
use crate::fields::{Fields, Scalar, word};
use crate::resources::balancer_lists::FRONTENDS;
use crate::resources::frontend::Frontend;
use crate::resources::probe::HostName;
use crate::{Code, Id, limits};

pub(super) const HTTP_LISTENERS: &str = "httpListeners";
pub(super) const TCP_LISTENERS: &str = "listeners";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Https,
    Tcp,
    Tls,
}

impl Scalar for Protocol {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Http", Self::Http), ("Https", Self::Https), ("Tcp", Self::Tcp), ("Tls", Self::Tls)])
    }
}

impl Protocol {
    pub fn is_http(self) -> bool {
        matches!(self, Self::Http | Self::Https)
    }

    pub fn uses_tls(self) -> bool {
        matches!(self, Self::Https | Self::Tls)
    }

    /// Reads the `protocol` of a child whose list is for HTTP, or else for plain streams.
    pub(super) fn read(fields: &mut Fields<'_>, is_http: bool) -> Option<Self> {
        let protocol: Self = fields.required("protocol", Code::InvalidParameterValue)?;
        if protocol.is_http() != is_http {
            let message = if is_http { "must be Http or Https here" } else { "must be Tcp or Tls here" };
            fields.error(Code::InvalidParameterValue, "protocol", message);
        }
        Some(protocol)
    }
}

/// Certificates in PEM, perhaps with a private key. `Debug` does not show it.
#[derive(Clone)]
pub struct Pem(pub Arc<str>);

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pem(..)")
    }
}

impl Pem {
    /// Reads `data`. It is absent from what a GET gave, and a controller then puts the stored one back.
    pub(super) fn read(fields: &mut Fields<'_>, needs_key: bool) -> Option<Self> {
        let text = fields.secret("data")?;
        let fault = match () {
            () if text.len() > limits::PEM_BYTES => {
                format!("is longer than the limit of {} bytes", limits::PEM_BYTES)
            }
            () if !text.contains("-----BEGIN CERTIFICATE-----") => "has no certificate in PEM form".into(),
            () if text.contains("BEGIN ENCRYPTED") || text.contains("4,ENCRYPTED") => {
                "has a key that needs a password".into()
            }
            () if needs_key && !text.contains("PRIVATE KEY-----") => "has no private key in PEM form".into(),
            () => return Some(Self(text.into())),
        };
        fields.error(Code::InvalidParameterValue, "data", fault);
        None
    }
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Listener {
    pub frontend: Id,
    pub port: u16,
    pub protocol: Protocol,
    /// The DNS names that it serves, each perhaps after `*.`. With none, it serves all that no other listener does.
    pub names: Vec<String>,
    pub certificate: Option<Pem>,
}

struct NamePattern(String);

impl Scalar for NamePattern {
    fn parse(text: &str) -> Result<Self, String> {
        HostName::parse(text.strip_prefix("*.").unwrap_or(text)).map(|_| Self(text.to_ascii_lowercase()))
    }
}

pub(super) struct Listeners {
    pub http: Vec<(Id, Arc<Listener>)>,
    pub tcp: Vec<(Id, Arc<Listener>)>,
}

pub(super) fn read(siblings: &Siblings, frontends: &[Frontend], fields: &mut Fields<'_>) -> Listeners {
    let ports = fields.children("frontendPorts", limits::APPLICATION_CHILDREN, |id, fields| {
        fields.require("port", Code::PortValueIsOutOfRange);
        Some((id, fields.within("port", 1..=u16::MAX, Code::PortValueIsOutOfRange)?))
    });
    let certificates = fields.children("sslCertificates", limits::APPLICATION_CHILDREN, |id, fields| {
        Some((id, Pem::read(fields, true)))
    });
    let [http, tcp] = [HTTP_LISTENERS, TCP_LISTENERS].map(|list| {
        fields.children(list, limits::APPLICATION_CHILDREN, |id, fields| {
            fields.refuse_unsupported(&["firewallPolicy", "sslProfile"]);
            let exists = |id: &Id| frontends.iter().any(|it| it.id == *id).then(|| id.clone());
            let frontend = siblings.required(fields, ("frontendIPConfiguration", FRONTENDS), exists);
            let port = siblings.required(fields, ("frontendPort", "frontendPorts"), among(&ports));
            let certificate =
                siblings.optional(fields, ("sslCertificate", "sslCertificates"), among(&certificates));
            let mut names = fields.list("hostNames", limits::HOST_NAMES, Code::InvalidParameterValue);
            names.extend(fields.optional("hostName", Code::InvalidParameterValue));
            let names = Vec::from_iter(names.into_iter().map(|NamePattern(name)| name));
            let protocol = Protocol::read(fields, list == HTTP_LISTENERS)?;
            if protocol.uses_tls() != fields.has_content("sslCertificate") {
                let message = if protocol.uses_tls() { "is missing" } else { "is only for Https and Tls" };
                fields.error(Code::InvalidParameterValue, "sslCertificate", message);
            }
            if protocol == Protocol::Tcp && !names.is_empty() {
                fields.error(Code::InvalidParameterValue, "hostNames", "cannot be told apart in plain TCP");
            }
            let certificate = certificate.flatten();
            Some((id, Arc::new(Listener { frontend: frontend?, port: port?, protocol, names, certificate })))
        })
    });
    let listeners = Listeners { http, tcp };
    listeners.refuse_overlaps(fields);
    listeners
}

impl Listeners {
    /// Refuses two listeners on one port that differ in their protocol, or have a name in common.
    fn refuse_overlaps(&self, fields: &mut Fields<'_>) {
        let (mut protocols, mut names) = (HashMap::new(), HashMap::new());
        for (list, (id, listener)) in [(HTTP_LISTENERS, &self.http), (TCP_LISTENERS, &self.tcp)]
            .into_iter()
            .flat_map(|(list, all)| all.iter().map(move |one| (list, one)))
        {
            let port = (&listener.frontend, listener.port);
            let (first, protocol) = *protocols.entry(port).or_insert((id, listener.protocol));
            let own = listener.names.iter().map(Some).chain(listener.names.is_empty().then_some(None));
            let rival =
                own.filter_map(|name| names.insert((port, name), id)).filter(|other| *other != id).last();
            let message = match rival {
                _ if protocol != listener.protocol => {
                    format!("has the port of {:?}, and another protocol", first.as_str())
                }
                Some(other) => format!("has the port of {:?}; give them different hostNames", other.as_str()),
                None => continue,
            };
            fields.error(Code::RulesUseSameFrontendPort, &child_path(list, id), message);
        }
    }
}
