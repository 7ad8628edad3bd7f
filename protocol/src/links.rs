//! Finds the resources that refer to a given one. A GET shows them as back references, and a DELETE is refused while
//! there are any.
//!
//! Both follow from the table in [`crate::relations`].

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use serde_json::{Value, json};

use crate::child_reference::child_path;
use crate::goal::Goal;
use crate::json_members::{member, slot};
use crate::relations::{
    BackReference, Declaration, FRONTEND, LOGICAL_SUBNET, POOL, Relation, ResourceType, VIRTUAL_SUBNET,
};
use crate::tree::{Address, Location, lists};
use crate::{Code, Document, Kind, Problem, ResourceRef};

/// The types that may refer to `kind` in a property that is not in the typed resource. The goal does not index such
/// references, so these types are searched.
fn unindexed_referrer_kinds(kind: Kind) -> BTreeSet<Kind> {
    let unindexed =
        Relation::declarations().filter(|it| !it.is_typed && it.to.0 == kind && it.from.0 != kind);
    unindexed.map(|relation| relation.from.0).collect()
}

/// The relations that appear as back references in a GET of their target.
fn shown_relations() -> impl Iterator<Item = Declaration> {
    Relation::declarations().filter(|relation| !matches!(relation.back, BackReference::Hidden))
}

fn type_of(address: &Address) -> ResourceType {
    (address.top.kind, address.list().unwrap_or_default())
}

/// Calls `found` with each reference in `value`, and the name of the property that holds it.
fn references(property: &str, value: &Value, found: &mut impl FnMut(&str, &str)) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| references(property, item, found)),
        Value::Object(members) => match member(members, "resourceRef") {
            Some(Value::String(path)) => found(property, path),
            _ => members.iter().for_each(|(key, member)| references(key, member, found)),
        },
        _ => {}
    }
}

/// The resources that may refer to one top-level resource or to its children. It borrows nothing, so it can be used
/// after the goal is unlocked.
pub struct Users {
    target: ResourceRef,
    documents: Vec<Arc<Document>>,
}

impl Goal {
    /// The error for deleting a resource that another still refers to in an indexed property.
    pub fn in_use(&self, reference: &ResourceRef) -> Option<Problem> {
        let user = self.referrers(reference).next()?;
        Some(in_use(&reference.clone().into(), &user.clone().into()))
    }

    fn users(&self, target: &ResourceRef, matters: impl Fn(Kind) -> bool) -> Users {
        let typed = self.referrers(target).chain([target]).filter(|user| matters(user.kind));
        let unindexed = unindexed_referrer_kinds(target.kind).into_iter().filter(|kind| matters(*kind));
        let documents =
            typed.filter_map(|user| self.document(user)).chain(unindexed.flat_map(|kind| self.of_kind(kind)));
        Users { target: target.clone(), documents: documents.cloned().collect() }
    }

    /// The resources that may appear in the back references of `target`.
    pub fn shown_users(&self, target: &ResourceRef) -> Users {
        let kinds: Vec<_> =
            shown_relations().filter(|it| it.to.0 == target.kind).map(|it| it.from.0).collect();
        self.users(target, |kind| kinds.contains(&kind))
    }

    /// The resources that may appear in the back references of the children in one `list` of `target`, at any depth, or
    /// of their own children.
    pub fn shown_users_in(&self, target: &ResourceRef, list: &str) -> Users {
        let inner = lists(target.kind, Some(list));
        let is_shown =
            |(kind, own): ResourceType| kind == target.kind && (own == list || inner.contains(&own));
        let kinds: Vec<_> = shown_relations().filter(|it| is_shown(it.to)).map(|it| it.from.0).collect();
        if kinds.is_empty() {
            return Users { target: target.clone(), documents: Vec::new() };
        }
        self.users(target, |kind| kinds.contains(&kind))
    }

    /// The error for deleting `address`, if another resource refers to it or to one of its children, in any property.
    pub fn deletion_error(&self, address: &Address) -> Option<Problem> {
        if address.list().is_none()
            && let Some(problem) = self.in_use(&address.top)
        {
            return Some(problem);
        }
        self.all_users(&address.top).deletion_error(address)
    }

    /// The error for having deleted the top-level resources in `gone`, if any is still referred to. It reads each other
    /// resource at most once.
    pub fn bulk_deletion_error(&self, gone: &BTreeSet<&ResourceRef>) -> Option<Problem> {
        if let Some(problem) = gone.iter().find_map(|reference| self.in_use(reference)) {
            return Some(problem);
        }
        let kinds: BTreeSet<_> = gone.iter().map(|reference| reference.kind).collect();
        let users: BTreeSet<_> = kinds.iter().flat_map(|kind| unindexed_referrer_kinds(*kind)).collect();
        let names: Vec<_> =
            kinds.iter().map(|kind| format!("{}/", kind.name().to_ascii_lowercase())).collect();
        let may_name = |user: &&Arc<Document>| {
            let text = user.json.text().to_ascii_lowercase();
            names.iter().any(|name| text.contains(name))
        };
        let users = users.into_iter().flat_map(|kind| self.of_kind(kind)).filter(may_name);
        let (target, users) = links(users, |target| gone.contains(target)).pop_first()?;
        Some(in_use(&target.top.into(), &users.first()?.0))
    }

    /// All resources that may refer to `target` or to one of its children.
    pub fn all_users(&self, target: &ResourceRef) -> Users {
        self.users(target, |_| true)
    }
}

/// Maps each target to its referrers, and to the property in which each refers to it. Only targets whose top-level
/// resource `matters` are included.
fn links<'a>(
    users: impl IntoIterator<Item = &'a Arc<Document>>,
    matters: impl Fn(&ResourceRef) -> bool,
) -> BTreeMap<Address, BTreeSet<(Address, String)>> {
    let mut links = BTreeMap::<_, BTreeSet<_>>::new();
    for document in users {
        Address::from(document.reference.clone()).walk(&mut document.to_value(), &mut |user, json| {
            let properties = json["properties"].as_object().into_iter().flatten();
            for (name, value) in properties.filter(|(name, _)| !user.lists().contains(&name.as_str())) {
                references(name, value, &mut |property, path| match path.parse() {
                    Ok(Location::Resource(target)) if matters(&target.top) => {
                        links.entry(target).or_default().insert((user.clone(), property.to_owned()));
                    }
                    _ => {}
                });
            }
        });
    }
    links
}

impl Users {
    fn links(&self) -> BTreeMap<Address, BTreeSet<(Address, String)>> {
        links(&self.documents, |target| *target == self.target)
    }

    /// The error for deleting `address`, if one of these resources refers to it or to one of its children.
    pub fn deletion_error(&self, address: &Address) -> Option<Problem> {
        let links = self.links().into_iter();
        let mut users = links.filter(|(target, _)| address.contains(target)).flat_map(|(_, users)| users);
        Some(in_use(address, &users.find(|(user, _)| !address.contains(user))?.0))
    }

    /// Keeps only the resources that are new or have changed since the `earlier` search.
    pub fn since(mut self, earlier: &Self) -> Self {
        let known: HashSet<_> = earlier.documents.iter().map(Arc::as_ptr).collect();
        self.documents.retain(|document| !known.contains(&Arc::as_ptr(document)));
        self
    }

    /// Adds the back references to `json`, the JSON of the resource at `address`.
    pub fn show(&self, address: &Address, json: &mut Value) {
        let links = self.links();
        address.walk(json, &mut |target, json| {
            let mut lists = BTreeMap::<_, Vec<_>>::new();
            for relation in shown_relations().filter(|relation| relation.to == type_of(target)) {
                let is_by_any = !matches!(relation.back, BackReference::ListByProperty(_));
                let users = links.get(target).into_iter().flatten().filter(|(user, property)| {
                    type_of(user) == relation.from && (is_by_any || property == relation.property)
                });
                let mut users: Vec<_> = users.map(|(user, _)| json!({"resourceRef": user.path()})).collect();
                users.dedup();
                match relation.back {
                    BackReference::Hidden => {}
                    BackReference::One(property) => {
                        users.into_iter().for_each(|user| *slot(json, &["properties", property]) = user)
                    }
                    BackReference::List(property) | BackReference::ListByProperty(property) => {
                        lists.entry(property).or_default().extend(users)
                    }
                }
            }
            for (property, users) in lists {
                *slot(json, &["properties", property]) = users.into();
            }
        });
    }
}

fn in_use(target: &Address, user: &Address) -> Problem {
    let code = match type_of(target) {
        (Kind::AccessControlLists, "") => Code::InUseAccessControlListCannotBeDeleted,
        (Kind::Credentials, _) => Code::InUseCredentialCannotBeDeleted,
        FRONTEND => Code::InUseFrontendIpConfigurationCannotBeDeleted,
        POOL => Code::InUseBackendAddressPoolCannotBeDeleted,
        (Kind::LoadBalancers, "probes") => Code::InUseProbeCannotBeDeleted,
        (Kind::LogicalNetworks, "ipPools") => Code::InUseIpPoolCannotBeDeleted,
        (Kind::NetworkInterfaces, "") if user.top.kind.is_node() => Code::NicInUse,
        (Kind::PublicIpAddresses, _) => Code::PublicIPAddressInUse,
        (Kind::RouteTables, "") => Code::InUseRouteTableCannotBeDeleted,
        (Kind::Servers, "") => Code::InUseServerCannotBeDeleted,
        (Kind::ServiceInsertions, "") => Code::InUseServiceInsertionCannotBeDeleted,
        (Kind::VirtualNetworks, "") | VIRTUAL_SUBNET | LOGICAL_SUBNET => Code::InUseSubnetCannotBeDeleted,
        (Kind::VirtualServers, _) => Code::InUseVirtualServerCannotBeDeleted,
        _ => Code::ResourceInUse,
    };
    let child = target.list().map(|list| child_path(list, target.id()));
    Problem::error(code, child.unwrap_or_default(), format!("is in use by {user}"))
        .at(None, Some(&target.top))
}
