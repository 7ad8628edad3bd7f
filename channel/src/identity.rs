//! The identity of a node or an operator, which a certificate carries as a URI among its subject alternative names.

use std::fmt::{self, Display};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use southd_protocol::ResourceRef;
use southd_protocol::text::OneLine;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

const NODE: &str = "southd:node:";
const OPERATOR: &str = "southd:operator:";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

/// Who is at the other end of a connection to the controller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    /// May use the channel as this node.
    Node(ResourceRef),
    /// May use the REST API.
    Operator(String),
}

impl Identity {
    pub fn uri(&self) -> String {
        match self {
            Self::Node(node) => format!("{NODE}{}", utf8_percent_encode(&node.path(), ESCAPED)),
            Self::Operator(name) => format!("{OPERATOR}{}", utf8_percent_encode(name, ESCAPED)),
        }
    }

    fn from_uri(uri: &str) -> Option<Self> {
        let decoded = percent_decode_str(uri).decode_utf8().ok()?;
        match decoded.strip_prefix(NODE) {
            Some(node) => node.parse().ok().map(Self::Node),
            None => decoded.strip_prefix(OPERATOR).map(|name| Self::Operator(name.to_owned())),
        }
    }

    /// The identity in a certificate. It says nothing of whether the certificate is trusted.
    pub fn of(der: &[u8]) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let names = certificate.subject_alternative_name().ok()??;
        names.value.general_names.iter().find_map(|name| match name {
            GeneralName::URI(uri) => Self::from_uri(uri),
            _ => None,
        })
    }
}

impl Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(node) => write!(f, "the node {node}"),
            Self::Operator(name) => write!(f, "the operator {}", OneLine(name)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_as_an_ascii_uri() {
        for identity in
            [Identity::Node("/servers/h 1%41ü".parse().unwrap()), Identity::Operator("a:b\n".into())]
        {
            assert!(identity.uri().bytes().all(|byte| byte.is_ascii_graphic()));
            assert_eq!(Identity::from_uri(&identity.uri()), Some(identity));
        }
    }
}
