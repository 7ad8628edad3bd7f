//! `bgpAdvertisement`: when and how the MUXes announce one VIP. The specification has no such property.

use super::policy_map::Community;
use crate::fields::Fields;
use crate::{Code, limits};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Advertisement {
    /// Whether the VIP is withdrawn while none of its back ends is healthy.
    pub withdraws: bool,
    pub communities: Vec<u32>,
    pub med: Option<u32>,
}

impl Advertisement {
    pub(super) fn read_from(fields: &mut Fields<'_>) -> Option<Box<Self>> {
        fields.object("bgpAdvertisement", |fields| {
            let communities = fields.list("communities", limits::POLICY_VALUES, Code::InvalidParameterValue);
            Some(Box::new(Self {
                withdraws: fields.flag("withdrawWhenUnhealthy"),
                communities: communities.into_iter().map(|Community(number)| number).collect(),
                med: fields.optional("med", Code::InvalidParameterValue),
            }))
        })
    }
}
