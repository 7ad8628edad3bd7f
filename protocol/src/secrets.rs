//! Keeps passwords and keys out of what the API returns. A client can write a secret, but never read it back.

use serde_json::{Map, Value};

use crate::json_members::member;
use crate::text::likely_spelling;
use crate::{Document, Kind};

const SECRET_KEYS: [&str; 3] = ["password", "sharedSecret", "radiusSecret"];

fn is_secret(kind: Kind, members: &Map<String, Value>, key: &str) -> bool {
    // A certificate credential's value is a thumbprint, which is public.
    let thumbprint = || {
        member(members, "type")
            .and_then(Value::as_str)
            .is_some_and(|t| t.eq_ignore_ascii_case("X509Certificate"))
    };
    SECRET_KEYS.iter().any(|secret| key.eq_ignore_ascii_case(secret))
        || (kind == Kind::Credentials && key.eq_ignore_ascii_case("value") && !thumbprint())
        || (kind == Kind::ApplicationGateways && key.eq_ignore_ascii_case("data"))
}

/// Whether a resource may hold a secret. It only searches the text, so it can give a false yes.
pub fn may_hold(document: &Document) -> bool {
    let json = document.json.text().to_ascii_lowercase();
    matches!(document.reference.kind, Kind::Credentials | Kind::ApplicationGateways)
        || SECRET_KEYS.iter().any(|key| json.contains(&key.to_ascii_lowercase()))
}

/// Removes the secrets of a resource of `kind`.
pub fn redact(kind: Kind, value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| redact(kind, item)),
        Value::Object(members) => {
            let secrets: Vec<_> =
                members.keys().filter(|key| is_secret(kind, members, key)).cloned().collect();
            members.retain(|key, _| !secrets.contains(key));
            members.values_mut().for_each(|member| redact(kind, member));
        }
        _ => {}
    }
}

/// Removes members that look like secrets under names that southd does not know, such as misspelled ones.
pub fn redact_lookalikes(kind: Kind, value: &mut Value) {
    const SIGNS: [&str; 6] = ["secret", "passw", "passphrase", "psk", "token", "privatekey"];
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| redact_lookalikes(kind, item)),
        Value::Object(members) => {
            let known = || SECRET_KEYS.into_iter().chain((kind == Kind::Credentials).then_some("value"));
            let may_be = |key: &str| {
                SIGNS.iter().any(|sign| key.to_lowercase().contains(sign))
                    || likely_spelling(key, known()).is_some()
            };
            let is_key =
                |member: &Value| member.as_str().is_some_and(|text| text.contains("PRIVATE KEY-----"));
            members.retain(|key, member| !may_be(key) && !is_key(member));
            members.values_mut().for_each(|member| redact_lookalikes(kind, member));
        }
        _ => {}
    }
}

/// Copies into `new` the secrets of `old` that it lacks, as it does when a client puts back what it read.
pub fn carry_over(kind: Kind, old: &Value, new: &mut Value) {
    match (old, new) {
        (Value::Array(old), Value::Array(new)) => {
            let id = |item: &Value| {
                // The BGP peers of MUXes and gateways have no `resourceId`, so they are matched by address.
                let name = ["resourceId", "routerIPAddress", "peerIP"]
                    .into_iter()
                    .find_map(|name| member(item.as_object()?, name));
                Some(name?.as_str()?.to_lowercase())
            };
            let old: std::collections::HashMap<_, _> =
                old.iter().filter_map(|item| Some((id(item)?, item))).collect();
            for item in new {
                if let Some(old) = id(item).and_then(|id| old.get(&id)) {
                    carry_over(kind, old, item);
                }
            }
        }
        (Value::Object(old), Value::Object(new)) => {
            for (key, before) in old {
                let spelling =
                    new.keys().find(|other| other.eq_ignore_ascii_case(key)).unwrap_or(key).clone();
                let secret = is_secret(kind, old, key) && is_secret(kind, new, key);
                match new.get_mut(&spelling) {
                    Some(after) if !after.is_null() => carry_over(kind, before, after),
                    _ if secret => drop(new.insert(spelling, before.clone())),
                    _ => {}
                }
            }
        }
        _ => {}
    }
}
