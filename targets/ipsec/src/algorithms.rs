//! Checks that charon supports a tunnel's algorithms.

use crate::Tunnel;
use crate::vici::Message;

/// Maps a proposal keyword to its section and its name in the answer to `get-algorithms`.
fn listed_as(keyword: &str) -> Option<(&'static str, &'static str)> {
    Some(match keyword {
        "null" => ("encryption", "NULL"),
        "des" => ("encryption", "DES_CBC"),
        "3des" => ("encryption", "3DES_CBC"),
        "aes128" | "aes192" | "aes256" => ("encryption", "AES_CBC"),
        "aes128gcm16" | "aes192gcm16" | "aes256gcm16" => ("aead", "AES_GCM_16"),
        "md5" => ("integrity", "HMAC_MD5_96"),
        "sha1" => ("integrity", "HMAC_SHA1_96"),
        "sha256" => ("integrity", "HMAC_SHA2_256_128"),
        "sha384" => ("integrity", "HMAC_SHA2_384_192"),
        "prfsha256" => ("prf", "PRF_HMAC_SHA2_256"),
        "modp768" => ("dh", "MODP_768"),
        "modp1024" => ("dh", "MODP_1024"),
        "modp2048" => ("dh", "MODP_2048"),
        "modp2048s256" => ("dh", "MODP_2048_256"),
        "ecp256" => ("dh", "ECP_256"),
        "ecp384" => ("dh", "ECP_384"),
        _ => return None,
    })
}

/// The first of a tunnel's algorithms that charon lacks. Of the ESP proposal only the DH group is checked, as
/// the kernel provides the ciphers. Unknown keywords are left for charon to check.
pub fn lacking(tunnel: &Tunnel, offered: &Message) -> Option<&'static str> {
    let groups = tunnel.esp.iter().filter(|keyword| matches!(listed_as(keyword), Some(("dh", _))));
    // strongSwan 6 lists the DH groups among the key exchanges.
    let section = |kind| offered.section(kind).or_else(|| offered.section("ke").filter(|_| kind == "dh"));
    tunnel.ike.iter().chain(groups).copied().find(|keyword| {
        listed_as(keyword).is_some_and(|(kind, name)| section(kind).and_then(|it| it.bytes(name)).is_none())
    })
}
