//! `routeTables` (section 3.1.5.10): the user-defined routes of subnets.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;
use itertools::Itertools;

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
    /// Where it leads. Of several appliances, this is the first.
    pub next_hop: NextHop,
    appliances: Vec<IpAddr>,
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
        self.routes.iter().flat_map(Route::appliances).copied()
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
    /// The addresses of its next hops, if those are appliances.
    pub fn appliances(&self) -> &[IpAddr] {
        &self.appliances
    }

    fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        const ONE: &str = "nextHopIpAddress";
        const SEVERAL: &str = "nextHopIpAddresses";
        const CODE: Code = Code::InvalidNextHopIpAddress;
        let prefix: Option<IpNet> = fields.required("addressPrefix", Code::InvalidRouteAddressPrefix);
        let given = [
            (ONE, Vec::from_iter(fields.optional(ONE, CODE))),
            (SEVERAL, fields.list(SEVERAL, limits::NEXT_HOPS, CODE)),
        ];
        let NextHopType(other) = fields.required("nextHopType", Code::InvalidParameterValue)?;
        if other.is_none() && given[1].1.is_empty() {
            fields.require(ONE, Code::MissingNextHopIpAddress);
        }
        let mut appliances = Vec::new();
        for (name, addresses) in given.into_iter().filter(|(_, addresses)| !addresses.is_empty()) {
            let is_alien =
                |address: &IpAddr| prefix.is_some_and(|prefix| address.is_ipv4() != prefix.addr().is_ipv4());
            if other.is_some() {
                fields.error(Code::NextHopIpAddressNotAllowed, name, "is only for a VirtualAppliance");
            } else if addresses.iter().any(is_alien) {
                fields.error(CODE, name, "is not of the addressPrefix's family");
            } else {
                appliances.extend(addresses);
            }
        }
        let appliances: Vec<_> = appliances.into_iter().unique().collect();
        let next_hop = other.or(appliances.first().copied().map(NextHop::Appliance))?;
        Some(Self { id, prefix: prefix?, next_hop, appliances })
    }
}
