//! The names under which types and constants of a `layout.h` enter the fingerprints of pinned maps.
//!
//! A fingerprint is a hash of the generated Rust, names included, so renaming a type or a constant would make the next
//! upgrade rebuild maps whose layout is the same. An entry here prevents that. It does not work for a map or a field,
//! which an upgrade finds by the name that the kernel has for it.

/// Each pair is a name in the C source and the name that is hashed in its place.
const PINNED_NAMES: &[(&str, &str)] = &[
    ("ALREADY_ADMITTED", "HAD_ROOM"),
    ("BLACKHOLE", "NOWHERE"),
    ("CAN_ENCRYPT", "CAN_SEAL"),
    ("FLOW_LOGS_ON", "AUDITS"),
    ("FROM_UPGRADE", "OWN"),
    ("HAS_PUBLIC_ADDRESSES", "IS_EXPOSED"),
    ("IPSEC_MARK", "SEAL_MARK"),
    ("IPSEC_MARK_MASK", "SEAL_MASK"),
    ("IPSEC_NO_CREDENTIAL", "BROKEN_SEAL"),
    ("IPSEC_OVERHEAD", "SEAL_OVERHEAD"),
    ("IS_COLLECTOR", "COLLECTS"),
    ("MANAGED_DHCP4", "LEASES_IPV4"),
    ("MANAGED_DHCP6", "LEASES_IPV6"),
    ("MARK_NVGRE_IN", "UNWRAPPED_HERE"),
    ("MARK_NVGRE_OUT", "WRAPPED_HERE"),
    ("MARK_SHAPED", "SHAPED"),
    ("MAY_BE_ENCRYPTED", "MEETS_SEALS"),
    ("OVERWRITES", "NEWER"),
    ("RATE_BROADCAST", "TO_BROADCAST"),
    ("RATE_DHCP", "TO_REQUEST"),
    ("RATE_DNS", "TO_QUERY"),
    ("RATE_FLOW_LOG", "TO_RECORD"),
    ("RATE_KINDS", "ALLOWANCES"),
    ("REQUIRES_IPSEC", "CHECKS_SEALS"),
    ("SNAT_PORT", "LEASED"),
    ("VNET_LOCAL", "WITHIN"),
    ("WILDCARD", "FOREIGN"),
    ("acl_query", "question"),
    ("dnat_key", "rule_at"),
    ("fdb_entry", "station"),
    ("fdb_flag", "station_flag"),
    ("fdb_key", "station_key"),
    ("flow_log_record", "record"),
    ("import_flag", "origin"),
    ("lb_fragment", "piece"),
    ("lb_fragment_key", "piece_key"),
    ("learned_mac", "sighting"),
    ("rate_kind", "allowance_kind"),
    ("rate_window", "allowance"),
    ("route_action", "way"),
    ("route_result", "course"),
    ("snat_binding", "lease"),
    ("snat_key", "outlet_key"),
];

/// Replaces each identifier of `source` that is in `PINNED_NAMES` with its pinned name.
pub fn substitute(source: &str) -> String {
    let is_separator = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    let mut pinned = String::with_capacity(source.len());
    for token in source.split_inclusive(is_separator) {
        let (word, separator) = token.split_at(token.trim_end_matches(is_separator).len());
        pinned += PINNED_NAMES.iter().find(|(name, _)| *name == word).map_or(word, |(_, pinned)| pinned);
        pinned += separator;
    }
    pinned
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_identifiers_are_replaced() {
        assert_eq!(
            substitute("Spec<fdb_key, fdb_entry> fdb_keys fdb_key"),
            "Spec<station_key, station> fdb_keys station_key"
        );
    }
}
