//! Parses the name of a NIC, as a flag or a CNI argument gives it.

use southd_protocol::{Id, Kind, ResourceRef};

pub fn nic_name(text: &str) -> Result<Id, String> {
    match text.parse::<ResourceRef>() {
        Ok(nic) if [Kind::NetworkInterfaces, Kind::VirtualGateways].contains(&nic.kind) => Ok(nic.id),
        _ => text.parse().map_err(|error| format!("it {error}")),
    }
}
