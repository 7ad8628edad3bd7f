//! Parses the name of a NIC, as a flag or a CNI argument gives it.

use southd_protocol::{Id, Kind, ResourceRef};

/// Accepts an identifier, or the `resourceRef` of a NIC or of a virtual gateway.
pub fn nic_name(text: &str) -> Result<Id, String> {
    match text.parse::<ResourceRef>() {
        Ok(nic) if [Kind::NetworkInterfaces, Kind::VirtualGateways].contains(&nic.kind) => Ok(nic.id),
        _ => text.parse().map_err(|error| format!("it {error}")),
    }
}
