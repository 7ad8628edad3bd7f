//! References to child resources, which are those nested in another, such as the subnets of a network.

use std::fmt::{self, Display};
use std::str::FromStr;

use crate::{Id, Kind, ReferenceError, ResourceRef};

/// The `resourceRef` of a resource in one of its parent's lists.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ChildRef {
    pub parent: ResourceRef,
    pub list: &'static str,
    pub id: Id,
}

impl ChildRef {
    pub(crate) fn parse(text: &str, kind: Kind, list: &'static str) -> Result<Self, ReferenceError> {
        let (parent, below) = ResourceRef::split(text)?;
        match below.as_slice() {
            [word, id] if parent.kind == kind && word.eq_ignore_ascii_case(list) => {
                Ok(Self { parent, list, id: id.parse()? })
            }
            _ => Err(ReferenceError::NotOfForm(format!("/{}/ID/{list}/ID", kind.name()))),
        }
    }

    pub fn path(&self) -> String {
        format!("{}/{}/{}", self.parent.path(), self.list, self.id.as_str())
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        self.parent.fingerprint(&[self.list, &self.id.folded()])
    }
}

impl Display for ChildRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.parent, self.list, self.id)
    }
}

/// The `resourceRef` of a subnet of a virtual or logical network.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SubnetRef {
    pub network: ResourceRef,
    pub id: Id,
}

impl FromStr for SubnetRef {
    type Err = ReferenceError;

    fn from_str(text: &str) -> Result<Self, ReferenceError> {
        let (network, below) = ResourceRef::split(text)?;
        match (network.kind, below.as_slice()) {
            (Kind::VirtualNetworks | Kind::LogicalNetworks, [word, id])
                if word.eq_ignore_ascii_case("subnets") =>
            {
                Ok(Self { network, id: id.parse()? })
            }
            _ => Err(ReferenceError::NotSubnet),
        }
    }
}

impl Display for SubnetRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/subnets/{}", self.network, self.id)
    }
}

/// The `resourceRef` of an IP pool of a logical subnet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolRef {
    pub subnet: SubnetRef,
    pub id: Id,
}

impl FromStr for PoolRef {
    type Err = ReferenceError;

    fn from_str(text: &str) -> Result<Self, ReferenceError> {
        let (network, below) = ResourceRef::split(text)?;
        match (network.kind, below.as_slice()) {
            (Kind::LogicalNetworks, [subnets, subnet, pools, id])
                if subnets.eq_ignore_ascii_case("subnets") && pools.eq_ignore_ascii_case("ipPools") =>
            {
                Ok(Self { subnet: SubnetRef { network, id: subnet.parse()? }, id: id.parse()? })
            }
            _ => Err(ReferenceError::NotOfForm("/logicalNetworks/ID/subnets/ID/ipPools/ID".into())),
        }
    }
}

impl Display for PoolRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/ipPools/{}", self.subnet, self.id)
    }
}

/// The path by which messages name a child resource, such as `aclRules["ssh"]`.
pub(crate) fn child_path(list: &str, id: &Id) -> String {
    format!("{list}[{:?}]", id.as_str())
}
