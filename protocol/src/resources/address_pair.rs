//! A NIC's `allowedAddressPairs`: the addresses and MACs that its guest may use besides its own.

use ipnet::IpNet;

use crate::fields::{AddressOrPrefix, Fields};
use crate::{Code, Mac, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressPair {
    /// A prefix, or a single address.
    pub prefix: IpNet,
    /// A virtual MAC, such as VRRP's.
    pub mac: Option<Mac>,
}

impl AddressPair {
    pub fn is_single(&self) -> bool {
        self.prefix.prefix_len() == self.prefix.max_prefix_len()
    }

    pub(super) fn read_all(fields: &mut Fields<'_>) -> Vec<Self> {
        fields.objects("allowedAddressPairs", limits::ADDRESS_PAIRS, Self::read)
    }

    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let mac: Option<Option<Mac>> =
            fields.unless_invalid(|fields| fields.optional("macAddress", Code::InvalidPrivateMacAddress));
        let AddressOrPrefix(prefix) = fields.required("ipAddress", Code::InvalidIPAddress)?;
        let (pair, first) = (Self { prefix, mac: mac? }, prefix.network());
        if let Some(mac) = pair.mac.filter(|mac| !mac.is_assignable()) {
            let message = format!("{mac} is a multicast address, all zeros or one of southd's own");
            fields.error(Code::InvalidPrivateMacAddress, "macAddress", message);
        } else if first.is_multicast() || first.is_loopback() || (pair.is_single() && first.is_unspecified())
        {
            fields.error(
                Code::InvalidIPAddress,
                "ipAddress",
                format!("{prefix} holds no address that a NIC can have"),
            );
        } else {
            return Some(pair);
        }
        None
    }
}
