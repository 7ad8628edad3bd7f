//! A connection's `ipSecConfiguration`: the IKE and ESP settings. Algorithms are translated to strongSwan's names, such
//! as `aes256` and `modp2048`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::bgp_peer::Secret;
use crate::fields::{Fields, word};
use crate::{Code, Severity, limits};

const INVALID: Code = Code::InvalidParameterValue;
type Words = &'static [(&'static str, &'static str)];

const DH_GROUPS: Words = &[
    ("Group1", "modp768"),
    ("Group2", "modp1024"),
    ("Group14", "modp2048"),
    ("ECP256", "ecp256"),
    ("ECP384", "ecp384"),
    ("Group24", "modp2048s256"),
];
const PFS_GROUPS: Words = &[
    ("None", ""),
    ("PFS1", "modp768"),
    ("PFS2", "modp1024"),
    ("PFS2048", "modp2048"),
    ("PFS14", "modp2048"),
    ("ECP256", "ecp256"),
    ("ECP384", "ecp384"),
    ("PFSMM", "main"),
    ("PFS24", "modp2048s256"),
];
const HASHES: Words =
    &[("MD5", "md5"), ("SHA1", "sha1"), ("SHA196", "sha1"), ("SHA256", "sha256"), ("SHA384", "sha384")];
const CIPHERS: Words =
    &[("DES", "des"), ("DES3", "3des"), ("AES128", "aes128"), ("AES192", "aes192"), ("AES256", "aes256")];
const ESP_CIPHERS: Words = &[
    ("None", "null"),
    ("DES", "des"),
    ("CBCDES", "des"),
    ("DES3", "3des"),
    ("CBCDES3", "3des"),
    ("AES128", "aes128"),
    ("AES192", "aes192"),
    ("AES256", "aes256"),
    ("AES128CBC", "aes128"),
    ("AES192CBC", "aes192"),
    ("AES256CBC", "aes256"),
    ("GCMAES128", "aes128gcm16"),
    ("GCMAES192", "aes192gcm16"),
    ("GCMAES256", "aes256gcm16"),
];
const ESP_HASHES: Words = &[
    ("None", ""),
    ("MD596", "md5"),
    ("SHA196", "sha1"),
    ("SHA256", "sha256"),
    ("SHA256128", "sha256"),
    ("GCMAES128", "aes128gmac"),
    ("GCMAES192", "aes192gmac"),
    ("GCMAES256", "aes256gmac"),
];
/// The weak algorithms: those that RFC 8221 and RFC 8247 advise against or are phasing out, and those that do not
/// encrypt.
const WEAK: [&str; 11] = [
    "des",
    "3des",
    "md5",
    "sha1",
    "modp768",
    "modp1024",
    "modp2048s256",
    "null",
    "aes128gmac",
    "aes192gmac",
    "aes256gmac",
];

#[derive(Debug)]
pub struct Ipsec {
    pub secret: Option<Secret>,
    pub main: Mode,
    pub quick: Mode,
    pub kilobytes: Option<u32>,
    pub idle_seconds: Option<u32>,
    pub local: Vec<Selector>,
    pub remote: Vec<Selector>,
}

/// The proposal and lifetime of one phase: main mode is the IKE SA, and quick mode the ESP SA.
#[derive(Debug, Default)]
pub struct Mode {
    /// The algorithms to propose. Empty if the user named none, which leaves the choice to strongSwan.
    pub algorithms: Vec<&'static str>,
    pub seconds: Option<u32>,
}

/// An IPsec traffic selector.
#[derive(Debug)]
pub struct Selector {
    pub addresses: RangeInclusive<IpAddr>,
    /// The IP protocol number, or 0 for any.
    pub protocol: u8,
    pub ports: RangeInclusive<u16>,
}

fn algorithm(fields: &mut Fields<'_>, name: &'static str, words: Words) -> Option<&'static str> {
    let text: String = fields.optional(name, INVALID)?;
    word(&text, words)
        .map_err(|why| fields.error(INVALID, name, format!("{} {why}", crate::text::quoted(&text))))
        .ok()
}

fn lifetime(fields: &mut Fields<'_>) -> Option<u32> {
    fields.within_or_unset("saLifeTimeSeconds", 10..=u32::MAX, INVALID)
}

impl Ipsec {
    /// The weak algorithms in use, which an operator should replace.
    pub fn weak(&self) -> Vec<&'static str> {
        let all = || self.main.algorithms.iter().chain(&self.quick.algorithms);
        let mut weak: Vec<_> = WEAK.into_iter().filter(|weak| all().any(|it| it == weak)).collect();
        let is_authentic =
            |it: &&str| it.contains("gcm") || it.contains("gmac") || HASHES.iter().any(|hash| hash.1 == *it);
        if !self.quick.algorithms.is_empty() && !self.quick.algorithms.iter().any(is_authentic) {
            weak.push("no authentication of data");
        }
        weak
    }

    /// Reads the settings. Clients also write them for connections that are not IPsec, and then `is_used` is false.
    pub(super) fn read(fields: &mut Fields<'_>, is_used: bool) -> Self {
        algorithm(fields, "authenticationMethod", &[("PSK", "")]);
        let secret = fields.secret("sharedSecret").map(Secret);
        if secret.as_ref().is_some_and(|secret| secret.0.len() > limits::SECRET_BYTES) {
            fields.error(
                INVALID,
                "sharedSecret",
                format!("is longer than the limit of {} bytes", limits::SECRET_BYTES),
            );
        } else if secret.is_none() && is_used {
            fields.report(Severity::Warning, "sharedSecret", "is missing, so the connection cannot come up");
        }
        let main = fields.object("mainMode", |it| Some(Self::read_main(it))).unwrap_or_default();
        let (mut kilobytes, mut idle_seconds) = (None, None);
        let quick = fields.object("quickMode", |fields| {
            kilobytes = fields.within_or_unset("saLifeTimeKiloBytes", 1024..=u32::MAX, INVALID);
            idle_seconds = fields.within_or_unset("idleDisconnectSeconds", 1..=u32::MAX, INVALID);
            Some(Self::read_quick(fields, main.algorithms.last().copied()))
        });
        let [local, remote] = ["localVpnTrafficSelector", "remoteVpnTrafficSelector"]
            .map(|name| fields.objects(name, limits::SELECTORS, Selector::read));
        Self { secret, main, quick: quick.unwrap_or_default(), kilobytes, idle_seconds, local, remote }
    }

    fn read_main(fields: &mut Fields<'_>) -> Mode {
        fields.keep(&["saLifeTimeKiloBytes"]);
        let parts = [
            (algorithm(fields, "encryptionAlgorithm", CIPHERS), "aes256"),
            (algorithm(fields, "integrityAlgorithm", HASHES), "sha256"),
            (algorithm(fields, "diffieHellmanGroup", DH_GROUPS), "modp2048"),
        ];
        let names_one = parts.iter().any(|(given, _)| given.is_some());
        let algorithms = parts.into_iter().filter(|_| names_one).map(|(given, usual)| given.unwrap_or(usual));
        Mode { algorithms: algorithms.collect(), seconds: lifetime(fields) }
    }

    fn read_quick(fields: &mut Fields<'_>, main_group: Option<&'static str>) -> Mode {
        const HASH: &str = "authenticationTransformationConstant";
        let (cipher, hash) = (
            algorithm(fields, "cipherTransformationConstant", ESP_CIPHERS),
            algorithm(fields, HASH, ESP_HASHES),
        );
        let group = algorithm(fields, "perfectForwardSecrecy", PFS_GROUPS);
        let names_one = cipher.or(hash).or(group).is_some();
        let is_gmac = hash.is_some_and(|hash| hash.ends_with("gmac"));
        let mut algorithms = match (cipher.unwrap_or("aes256"), hash.unwrap_or("sha256")) {
            (cipher, _) if cipher.ends_with("gcm16") => vec![cipher],
            ("null", hash) if is_gmac => vec![hash],
            (cipher, hash) => {
                if is_gmac || (cipher, hash) == ("null", "") {
                    fields.error(INVALID, HASH, "does not go with the cipherTransformationConstant");
                }
                vec![cipher, hash]
            }
        };
        algorithms.extend(
            group.map(|group| if group == "main" { main_group.unwrap_or("modp2048") } else { group }),
        );
        algorithms.retain(|name| names_one && !name.is_empty());
        Mode { algorithms, seconds: lifetime(fields) }
    }
}

impl Selector {
    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["tsPayloadId", "type"]);
        let protocol = fields.within("protocolId", 0..=u8::MAX, INVALID).unwrap_or(0);
        let first = fields.within("portStart", 0..=u16::MAX, INVALID).unwrap_or(0);
        let last = fields.within_or_unset("portEnd", first..=u16::MAX, INVALID).unwrap_or(u16::MAX);
        let [start, end] = ["ipAddressStart", "ipAddressEnd"]
            .map(|name| fields.required::<IpAddr>(name, Code::InvalidIPAddress));
        let (start, end) = (start?, end?);
        if start > end || start.is_ipv4() != end.is_ipv4() {
            fields.error(
                Code::InvalidIPAddress,
                "ipAddressEnd",
                "must be of the ipAddressStart's family, and not below it",
            );
        }
        Some(Self { addresses: start..=end, protocol, ports: first..=last })
    }
}
