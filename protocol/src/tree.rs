//! The table of which resources are nested in which, and the paths that address them. The REST API's routes follow from
//! it.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::json_members::slot;
use crate::text::OneLine;
use crate::{Id, Kind, ReferenceError, ResourceRef};

/// The names of the lists of children in a resource of `kind` or, given a `list`, in one of the children in that list.
pub(crate) fn lists(kind: Kind, list: Option<&str>) -> &'static [&'static str] {
    match (kind, list) {
        (Kind::AccessControlLists, None) => &["aclRules"],
        (Kind::ApplicationGateways, None) => &[
            "backendAddressPools",
            "backendHttpSettingsCollection",
            "backendSettingsCollection",
            "frontendIPConfigurations",
            "frontendPorts",
            "gatewayIPConfigurations",
            "httpListeners",
            "listeners",
            "probes",
            "redirectConfigurations",
            "requestRoutingRules",
            "routingRules",
            "sslCertificates",
            "trustedRootCertificates",
            "urlPathMaps",
        ],
        (Kind::ApplicationGateways, Some("urlPathMaps")) => &["pathRules"],
        (Kind::LoadBalancers, None) => &[
            "backendAddressPools",
            "frontendIPConfigurations",
            "inboundNatRules",
            "loadBalancingRules",
            "outboundNatRules",
            "probes",
        ],
        (Kind::LogicalNetworks, None) => &["subnets"],
        (Kind::LogicalNetworks, Some("subnets")) => &["ipPools", "routes"],
        (Kind::NetworkInterfaces, None) => &["ipConfigurations"],
        (Kind::RouteTables, None) => &["routes"],
        (Kind::Servers, None) => &["networkInterfaces"],
        (Kind::ServiceInsertions, None) => &["rules", "serviceInsertionElements", "serviceInsertionRules"],
        (Kind::VirtualGateways, None) => &["bgpRouters", "networkConnections", "policyMaps"],
        (Kind::VirtualGateways, Some("bgpRouters")) => &["bgpPeers"],
        (Kind::VirtualNetworks, None) => &["subnets", "virtualNetworkPeerings"],
        _ => &[],
    }
}

/// The path of a resource at any depth, as in its `resourceRef`. It is not a network address.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub top: ResourceRef,
    steps: Vec<(&'static str, Id)>,
}

/// What a path of the API names: all resources of a type, one resource, or one list of children.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Type(Kind),
    Resource(Address),
    Children(Address, &'static str),
}

impl FromStr for Location {
    type Err = ReferenceError;

    fn from_str(text: &str) -> Result<Self, ReferenceError> {
        if let Some(kind) =
            text.trim_matches('/').parse().ok().filter(|it: &Kind| it.singleton_id().is_none())
        {
            return Ok(Self::Type(kind));
        }
        let (top, below) = ResourceRef::split(text)?;
        let mut address = Address::from(top);
        for step in below.chunks(2) {
            let list = address
                .lists()
                .iter()
                .find(|list| step.first().is_some_and(|it| list.eq_ignore_ascii_case(it)));
            let list = list.ok_or_else(|| {
                ReferenceError::NotOfForm(match address.lists() {
                    [] => address.to_string(),
                    lists => format!("{address}/{{{}}}/ID", lists.join(",")),
                })
            })?;
            match step.get(1) {
                Some(id) => address.steps.push((list, id.parse()?)),
                None => return Ok(Self::Children(address, list)),
            }
        }
        Ok(Self::Resource(address))
    }
}

impl From<ResourceRef> for Address {
    fn from(top: ResourceRef) -> Self {
        Self { top, steps: Vec::new() }
    }
}

/// The `resourceId` in the JSON of a resource that has been read.
pub fn id_of(resource: &Value) -> Option<Id> {
    resource["resourceId"].as_str()?.parse().ok()
}

fn has_id(resource: &Value, id: &Id) -> bool {
    id_of(resource).as_ref() == Some(id)
}

impl Address {
    pub fn id(&self) -> &Id {
        self.steps.last().map_or(&self.top.id, |(_, id)| id)
    }

    /// The list of its parent that this resource is in, if it is a child.
    pub fn list(&self) -> Option<&'static str> {
        Some(self.steps.last()?.0)
    }

    /// The lists of children that it may have.
    pub fn lists(&self) -> &'static [&'static str] {
        lists(self.top.kind, self.list())
    }

    /// The path of the child `id` in one of this resource's lists.
    pub fn child(&self, list: &'static str, id: &Id) -> Self {
        let mut child = self.clone();
        child.steps.push((list, id.clone()));
        child
    }

    pub fn parent(&self) -> Option<Self> {
        Some(Self { top: self.top.clone(), steps: self.steps.split_last()?.1.to_vec() })
    }

    /// Whether `other` is this resource, or is nested in it.
    pub fn contains(&self, other: &Self) -> bool {
        self.top == other.top && other.steps.starts_with(&self.steps)
    }

    pub fn path(&self) -> String {
        self.steps.iter().fold(self.top.path(), |path, (list, id)| format!("{path}/{list}/{}", id.as_str()))
    }

    /// The part of the path below the top-level resource, with identifiers in lower case.
    pub fn key(&self) -> String {
        self.steps.iter().map(|(list, id)| format!("/{list}/{}", id.folded())).collect()
    }

    /// Derives the `instanceId` of a child that was written without one. It stays the same as long as that of the
    /// top-level resource does.
    pub fn instance_id(&self, of_top: &Id) -> String {
        let hash = Sha256::new_with_prefix(of_top.folded().as_bytes()).chain_update(self.key()).finalize();
        let hex = |bytes: std::ops::Range<usize>| {
            hash.get(bytes).into_iter().flatten().map(|byte| format!("{byte:02x}")).collect::<String>()
        };
        [0..4, 4..6, 6..8, 8..10, 10..16].map(hex).join("-")
    }

    /// Finds this resource's JSON within that of its top-level resource.
    pub fn find<'a>(&self, top: &'a mut Value) -> Option<&'a mut Value> {
        self.steps.iter().try_fold(top, |parent, (list, id)| {
            items(parent, list)?.iter_mut().find(|child| has_id(child, id))
        })
    }

    /// Puts a child into the JSON of its top-level resource, or with `None` removes it. It fails if the child's parent
    /// is missing.
    pub fn splice(&self, top: &mut Value, child: Option<Value>) -> Option<()> {
        let (parent, list) = (self.parent()?.find(top)?, self.list()?);
        if items(parent, list).is_none() {
            *slot(parent, &["properties", list]) = Value::Array(Vec::new());
        }
        let siblings = items(parent, list)?;
        match (siblings.iter().position(|sibling| has_id(sibling, self.id())), child) {
            (Some(index), Some(child)) => *siblings.get_mut(index)? = child,
            (Some(index), None) => drop(siblings.remove(index)),
            (None, child) => siblings.extend(child),
        }
        Some(())
    }

    /// Calls `visit` for this resource, whose JSON is `own`, and then for each resource nested in it.
    pub fn walk(&self, own: &mut Value, visit: &mut impl FnMut(&Self, &mut Value)) {
        visit(self, own);
        for list in self.lists() {
            for child in items(own, list).into_iter().flatten() {
                let Some(id) = id_of(child) else { continue };
                self.child(list, &id).walk(child, visit);
            }
        }
    }
}

/// The children in one list of a resource that has been read.
pub fn items<'a>(resource: &'a mut Value, list: &str) -> Option<&'a mut Vec<Value>> {
    resource.get_mut("properties")?.get_mut(list)?.as_array_mut()
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        OneLine(&self.path()).fmt(f)
    }
}
