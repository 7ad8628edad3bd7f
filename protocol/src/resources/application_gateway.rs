//! `applicationGateways`: load balancers for HTTP and TLS. The specification has none, so the names are Azure's.

mod backends;
mod listeners;
mod routing;
mod siblings;

use std::collections::{BTreeMap, BTreeSet};

pub use self::backends::{BackendSettings, HealthProbe, Pool};
pub use self::listeners::{Listener, Pem, Protocol};
pub use self::routing::{PathPattern, Route, Rule};
use self::siblings::Siblings;
use super::balancer_lists::FRONTENDS;
pub(crate) use super::balancer_lists::{GENERATED_FOR, POOLS};
use super::frontend::{Frontend, FrontendAddress};
use crate::fields::{Fields, Scalar, word};
use crate::{Code, Kind, ResourceRef, SubnetRef, limits};

const ADDRESSES: &str = "gatewayIPConfigurations";
const DEFAULT_INSTANCES: usize = 2;

#[derive(Debug)]
#[non_exhaustive]
pub struct ApplicationGateway {
    /// The subnets in which each instance has an address. They are of one virtual network.
    pub subnets: Vec<SubnetRef>,
    pub frontends: Vec<Frontend>,
    /// The gateways that must run an instance. With none, `capacity` gateways of the `gateway_pools` do.
    pub gateways: Vec<ResourceRef>,
    pub gateway_pools: Vec<ResourceRef>,
    pub capacity: usize,
    /// The security tags of its instances.
    pub tags: Vec<ResourceRef>,
    pub pools: Vec<Pool>,
    pub rules: Vec<Rule>,
    /// HTML pages, by the HTTP status that they are sent with.
    pub error_pages: BTreeMap<u16, String>,
    pub has_http2: bool,
    pub has_access_log: bool,
}

struct ErrorStatus(u16);

impl Scalar for ErrorStatus {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("HttpStatus502", 502), ("HttpStatus503", 503), ("HttpStatus504", 504)]).map(Self)
    }
}

fn read_error_page(fields: &mut Fields<'_>) -> Option<(u16, String)> {
    let status: Option<ErrorStatus> = fields.required("statusCode", Code::InvalidParameterValue);
    let page: String = fields.required("page", Code::InvalidParameterValue)?;
    if page.len() > limits::ERROR_PAGE_BYTES {
        let message = format!("is longer than the limit of {} bytes", limits::ERROR_PAGE_BYTES);
        fields.error(Code::InvalidParameterValue, "page", message);
    }
    Some((status?.0, page))
}

impl ApplicationGateway {
    /// The virtual network that its instances are in.
    pub fn network(&self) -> Option<&ResourceRef> {
        self.subnets.first().map(|subnet| &subnet.network)
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.refuse_unsupported(&[
            "firewallPolicy",
            "rewriteRuleSets",
            "sslPolicy",
            "sslProfiles",
            "webApplicationFirewallConfiguration",
        ]);
        fields.discard(&["networkInterfaces"]);
        fields.require_content(ADDRESSES, Code::InvalidSubnet);
        let subnets = fields.children(ADDRESSES, 2, |_, fields| {
            fields.require("subnet", Code::InvalidSubnet);
            fields.object("subnet", |fields| fields.subnet_target(Kind::VirtualNetworks))
        });
        if subnets.array_windows().any(|[one, other]| one.network != other.network || one.id == other.id) {
            fields.error(
                Code::InvalidSubnet,
                ADDRESSES,
                "must be in different subnets of one virtual network",
            );
        }
        fields.require_content(FRONTENDS, Code::InvalidFrontendIPCount);
        let frontends = fields.children(FRONTENDS, limits::APPLICATION_FRONTENDS, |id, fields| {
            let frontend = Frontend::read_address(id, fields)?;
            if matches!(frontend.address, FrontendAddress::InSubnet(_, None)) {
                fields.require("privateIPAddress", Code::PrivateIPAddressMissing);
            }
            Some(frontend)
        });
        let gateways = fields.references("gateways", limits::INSTANCES, Kind::Gateways);
        let gateway_pools = fields.references("gatewayPools", limits::INSTANCES, Kind::GatewayPools);
        if gateways.is_empty() {
            fields.require_content("gatewayPools", Code::InvalidResourceReference);
        }
        let capacity = fields.object("sku", |fields| {
            fields.keep(&["name", "tier"]);
            fields.within("capacity", 1..=limits::INSTANCES, Code::InvalidParameterValue)
        });
        let siblings = Siblings(fields.owner()?);
        let (pools, settings) = backends::read(&siblings, fields);
        let listeners = listeners::read(&siblings, &frontends, fields);
        let rules = routing::read(&siblings, &listeners, (&pools, &settings), fields);
        Some(Self {
            subnets,
            frontends,
            gateways: BTreeSet::from_iter(gateways).into_iter().collect(),
            gateway_pools,
            capacity: capacity.unwrap_or(DEFAULT_INSTANCES),
            tags: fields.references("securityTags", limits::SECURITY_TAGS, Kind::SecurityTags),
            pools,
            rules,
            error_pages: fields
                .objects("customErrorConfigurations", 3, read_error_page)
                .into_iter()
                .collect(),
            has_http2: fields.flag("enableHttp2"),
            has_access_log: fields.optional("enableAccessLog", Code::InvalidParameterValue).unwrap_or(true),
        })
    }
}
