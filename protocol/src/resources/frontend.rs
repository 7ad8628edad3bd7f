//! A load balancer's `frontendIPConfigurations`: the front ends, each of which holds one VIP.

use std::net::IpAddr;

use super::advertisement::Advertisement;
use super::allocation_method::Allocation;
use super::balancer_lists::{BALANCING_RULES, FRONTENDS, NAT_RULES};
use super::routable::check_routable;
use crate::child_reference::child_path;
use crate::fields::Fields;
use crate::{Code, Id, Kind, ResourceRef, SubnetRef};

#[derive(Debug)]
pub struct Frontend {
    pub id: Id,
    pub address: FrontendAddress,
    /// It takes precedence over that of its public address.
    pub advertisement: Option<Box<Advertisement>>,
}

#[derive(Debug)]
pub enum FrontendAddress {
    Public(ResourceRef),
    /// An address in a subnet. It is absent until it is allocated.
    InSubnet(SubnetRef, Option<IpAddr>),
}

impl Frontend {
    pub fn public(&self) -> Option<&ResourceRef> {
        if let FrontendAddress::Public(reference) = &self.address { Some(reference) } else { None }
    }

    pub fn subnet(&self) -> Option<&SubnetRef> {
        if let FrontendAddress::InSubnet(subnet, _) = &self.address { Some(subnet) } else { None }
    }

    /// The virtual network of an internal VIP.
    pub fn network(&self) -> Option<&ResourceRef> {
        self.subnet().map(|subnet| &subnet.network).filter(|network| network.kind == Kind::VirtualNetworks)
    }

    pub(crate) fn property(&self, name: &str) -> String {
        format!("{}.{name}", child_path(FRONTENDS, &self.id))
    }

    pub(super) fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&[NAT_RULES, BALANCING_RULES, "outboundNatRules"]);
        Self::read_address(id, fields)
    }

    pub(super) fn read_address(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        let advertisement = Advertisement::read_from(fields);
        let method = fields.optional("privateIPAllocationMethod", Code::InvalidParameterValue);
        let private = fields.optional("privateIPAddress", Code::InvalidPrivateIPAddressFormat);
        check_routable(fields, "privateIPAddress", private);
        let (code, name, message) =
            match (fields.has_content("publicIPAddress"), fields.has_content("subnet")) {
                (true, false) if private.is_none() => {
                    let public = fields.reference("publicIPAddress", Kind::PublicIpAddresses)?;
                    return Some(Self { id, address: FrontendAddress::Public(public), advertisement });
                }
                (false, true) => {
                    if method == Some(Allocation::Static) {
                        fields.require("privateIPAddress", Code::PrivateIPAddressMissing);
                    }
                    let subnet: SubnetRef = fields.object("subnet", |fields| fields.target())?;
                    if advertisement.is_some() && subnet.network.kind == Kind::VirtualNetworks {
                        fields.error(
                            Code::InvalidParameterValue,
                            "bgpAdvertisement",
                            "is not for an internal VIP",
                        );
                    }
                    return Some(Self {
                        id,
                        address: FrontendAddress::InSubnet(subnet, private),
                        advertisement,
                    });
                }
                (true, false) => {
                    (Code::FrontendPrivateIPAddressIsNotNull, "privateIPAddress", "needs a subnet")
                }
                (true, true) => (
                    Code::FrontendIPConfigHasBothSubnetAndPublicIP,
                    "subnet",
                    "cannot go with a publicIPAddress",
                ),
                (false, false) => (
                    Code::FrontendIPConfigHasNoSubnetOrPublicIP,
                    "subnet",
                    "is missing, and so is publicIPAddress",
                ),
            };
        fields.error(code, name, message);
        None
    }
}
