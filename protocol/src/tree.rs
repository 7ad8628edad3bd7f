//! Which resources stand inside which: the one table from which the REST API's paths follow.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::json_members::slot;
use crate::text::OneLine;
use crate::{Id, Kind, ReferenceError, ResourceRef};

/// The lists of child resources in a resource of `kind`, or in a child that stands in its `list`.
pub(crate) fn lists(kind: Kind, list: Option<&str>) -> &'static [&'static str] {
    match (kind, list) {
        (Kind::AccessControlLists, None) => &["aclRules"],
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

/// The `resourceRef` of a resource at any depth.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub top: ResourceRef,
    steps: Vec<(&'static str, Id)>,
}

/// What a path names.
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

    /// The list that it stands in, if it is a child.
    pub fn list(&self) -> Option<&'static str> {
        Some(self.steps.last()?.0)
    }

    /// The lists of children that it may have.
    pub fn lists(&self) -> &'static [&'static str] {
        lists(self.top.kind, self.list())
    }

    /// The resource `id` in one of its lists.
    pub fn child(&self, list: &'static str, id: &Id) -> Self {
        let mut child = self.clone();
        child.steps.push((list, id.clone()));
        child
    }

    pub fn parent(&self) -> Option<Self> {
        Some(Self { top: self.top.clone(), steps: self.steps.split_last()?.1.to_vec() })
    }

    /// Whether `other` is this resource, or stands inside it.
    pub fn contains(&self, other: &Self) -> bool {
        self.top == other.top && other.steps.starts_with(&self.steps)
    }

    pub fn path(&self) -> String {
        self.steps.iter().fold(self.top.path(), |path, (list, id)| format!("{path}/{list}/{}", id.as_str()))
    }

    /// The path below the top-level resource, in the spelling that all letter cases share.
    pub fn key(&self) -> String {
        self.steps.iter().map(|(list, id)| format!("/{list}/{}", id.folded())).collect()
    }

    /// The `instanceId` of a child that was written without one. It lasts as long as that of its top-level resource.
    pub fn instance_id(&self, of_top: &Id) -> String {
        let hash = Sha256::new_with_prefix(of_top.folded().as_bytes()).chain_update(self.key()).finalize();
        let hex = |bytes: std::ops::Range<usize>| {
            hash.get(bytes).into_iter().flatten().map(|byte| format!("{byte:02x}")).collect::<String>()
        };
        [0..4, 4..6, 6..8, 8..10, 10..16].map(hex).join("-")
    }

    /// Its JSON within that of its top-level resource.
    pub fn find<'a>(&self, top: &'a mut Value) -> Option<&'a mut Value> {
        self.steps.iter().try_fold(top, |parent, (list, id)| {
            items(parent, list)?.iter_mut().find(|child| has_id(child, id))
        })
    }

    /// Puts a child into the JSON of its top-level resource, or with `None` takes it out. Fails for want of its parent.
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

    /// Calls `visit` for this resource, whose JSON is `own`, and then for each that stands inside it.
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
