//! `routeTables` (section 3.1.5.10): the user-defined routes of subnets.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::child_reference::child_path;
use crate::fields::{Fields, Scalar, word};
use crate::{Code, Id, limits};

#[derive(Debug)]
pub struct RouteTable {
    pub routes: Vec<Route>,
}

#[derive(Debug)]
pub struct Route {
    pub id: Id,
    pub prefix: IpNet,
    pub next_hop: NextHop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    Appliance(IpAddr),
    VnetLocal,
    Gateway,
    Internet,
    Nowhere,
}

/// A parsed `nextHopType`. It is `None` for an appliance, whose address is in another property.
struct NextHopType(Option<NextHop>);

impl Scalar for NextHopType {
    fn parse(text: &str) -> Result<Self, String> {
        let words = [
            ("VirtualAppliance", None),
            ("VnetLocal", Some(NextHop::VnetLocal)),
            ("VirtualNetworkGateway", Some(NextHop::Gateway)),
            ("Internet", Some(NextHop::Internet)),
            ("None", Some(NextHop::Nowhere)),
        ];
        word(text, &words).map(Self)
    }
}

impl RouteTable {
    /// The addresses of the appliances that are next hops in this table.
    pub fn appliances(&self) -> impl Iterator<Item = IpAddr> {
        self.routes.iter().filter_map(|route| match route.next_hop {
            NextHop::Appliance(address) => Some(address),
            _ => None,
        })
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["subnets"]);
        let routes = fields.children("routes", limits::ROUTES, Route::read);
        let mut seen = HashMap::new();
        for route in &routes {
            if let Some(other) = seen.insert(route.prefix, &route.id) {
                let property = format!("{}.addressPrefix", child_path("routes", &route.id));
                fields.error(Code::RouteConflict, &property, format!("is also that of {:?}", other.as_str()));
            }
        }
        Some(Self { routes })
    }
}

impl Route {
    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        const ADDRESS: &str = "nextHopIpAddress";
        let prefix: Option<IpNet> = fields.required("addressPrefix", Code::InvalidRouteAddressPrefix);
        let address: Option<IpAddr> = fields.optional(ADDRESS, Code::InvalidNextHopIpAddress);
        let NextHopType(other) = fields.required("nextHopType", Code::InvalidParameterValue)?;
        match other {
            None => fields.require(ADDRESS, Code::MissingNextHopIpAddress),
            Some(_) if address.is_some() => {
                fields.error(Code::NextHopIpAddressNotAllowed, ADDRESS, "is only for a VirtualAppliance")
            }
            Some(_) => {}
        }
        if address.zip(prefix).is_some_and(|(address, prefix)| address.is_ipv4() != prefix.addr().is_ipv4()) {
            fields.error(Code::InvalidNextHopIpAddress, ADDRESS, "is not of the addressPrefix's family");
        }
        Some(Self { id, prefix: prefix?, next_hop: other.or(address.map(NextHop::Appliance))? })
    }
}
