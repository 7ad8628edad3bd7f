//! A NOTIFICATION that a peer has sent, and what its codes mean.

use std::fmt;

/// A NOTIFICATION from a peer. It is kept as numbers, because routers send codes that netgauze does not know.
#[derive(Debug)]
pub struct Notice {
    code: u8,
    subcode: u8,
    /// The shutdown communication of RFC 9003.
    text: Option<String>,
}

impl Notice {
    pub fn read(body: &[u8]) -> Self {
        let text = match body {
            [6, 2 | 4, length @ (1..), text @ ..] => text.get(..usize::from(*length)),
            _ => None,
        };
        let [code, subcode] = body.first_chunk().copied().unwrap_or_default();
        Self { code, subcode, text: text.map(|text| String::from_utf8_lossy(text).into_owned()) }
    }

    pub fn is_collision(&self) -> bool {
        (self.code, self.subcode) == (6, 7)
    }

    pub fn is_rejection(&self) -> bool {
        (self.code, self.subcode) == (6, 5)
    }

    fn meaning(&self) -> &'static str {
        match (self.code, self.subcode) {
            (1, _) => "bad message header",
            (2, 1) => "unsupported BGP version",
            (2, 2) => "it expects another ASN of this machine",
            (2, 3) => "it refuses this machine's router ID",
            (2, 6) => "it refuses the hold time",
            (2, 7) => "it needs a capability or an address family that is not offered",
            (2, 11) => "it needs a BGP role",
            (2, _) => "bad OPEN",
            (3, 8) => "it refuses the next hop",
            (3, 11) => "it refuses the AS path",
            (3, _) => "bad UPDATE",
            (4, _) => "its hold timer expired",
            (5, _) => "unexpected message",
            (6, 1) => "this machine announces more prefixes than it allows",
            (6, 2) => "administrative shutdown",
            (6, 3) => "this machine is no longer its neighbor",
            (6, 4) => "administrative reset",
            (6, 5) => "connection rejected",
            (6, 6) => "its configuration changed",
            (6, 7) => "connection collision",
            (6, 8) => "it is out of resources",
            (6, 10) => "its BFD session went down",
            (6, _) => "cease",
            (7, _) => "bad ROUTE-REFRESH",
            (8, _) => "its send hold timer expired",
            _ => "unknown error",
        }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} ({}/{})", self.meaning(), self.code, self.subcode)?;
        // Debug formatting escapes line breaks and terminal control characters.
        self.text.as_ref().map_or(Ok(()), |text| write!(formatter, ": {text:?}"))
    }
}
