//! Generates what an application gateway is made of: a NIC for each instance, and a load balancer in front of those.
//!
//! So hosts and MUXes need to know nothing of application gateways, and only an instance's node gets the certificates.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use serde_json::{Value, json};

use super::Goal;
use crate::json_members::slot;
use crate::read::{self, Entry};
use crate::resources::application_gateway::{GENERATED_FOR, POOLS};
use crate::resources::load_balancer::FRONTENDS;
use crate::resources::network_interface::POOLS_OF_IP;
use crate::resources::{ApplicationGateway, Gateway, Nic, Resource, Typed};
use crate::{Code, Document, Kind, Problem, ResourceRef};

/// The longest that a connection through a VIP may be idle.
const IDLE_MINUTES: u32 = 30;

impl Document {
    /// The application gateway that this resource was generated for.
    pub fn generated_for(&self) -> Option<&ResourceRef> {
        match &self.resource {
            Resource::Nic(nic) => nic.options().application_gateway.as_ref(),
            Resource::LoadBalancer(balancer) => balancer.application_gateway.as_ref(),
            _ => None,
        }
    }
}

/// The name of a generated resource. It is `None` if that would be too long.
fn part_of(owner: &ResourceRef, kind: Kind, suffix: &str) -> Option<ResourceRef> {
    Some(ResourceRef { kind, id: format!("{}@{suffix}", owner.id.as_str()).parse().ok()? })
}

fn link(path: String) -> Value {
    json!({"resourceRef": path})
}

fn child(id: impl ToString, properties: Value) -> Value {
    json!({"resourceId": id.to_string(), "properties": properties})
}

impl Goal {
    /// The load balancer and the NICs that have been generated for an application gateway.
    pub fn parts_of<'a>(&'a self, owner: &'a ResourceRef) -> impl Iterator<Item = &'a Arc<Document>> {
        let balancer = part_of(owner, Kind::LoadBalancers, "vip").and_then(|name| self.document(&name));
        let nics =
            self.referrers_of_kind(owner, Kind::NetworkInterfaces).filter_map(|nic| self.document(nic));
        balancer.into_iter().chain(nics).filter(move |part| part.generated_for() == Some(owner))
    }

    /// The NICs of an application gateway's instances, each with the node whose agent runs it.
    pub fn instances_of<'a>(
        &'a self,
        owner: &'a ResourceRef,
    ) -> impl Iterator<Item = (&'a ResourceRef, &'a ResourceRef)> {
        self.parts_of(owner)
            .filter_map(|part| Some((&part.reference, Nic::of(&part.resource)?.server.as_ref()?)))
    }

    /// Adds to a change the generated resources that it calls for, and deletes those that it leaves needless. An instance
    /// stays on its gateway for as long as it may.
    pub fn add_instances(
        &self,
        put: &mut Vec<Arc<Document>>,
        delete: &mut Vec<ResourceRef>,
    ) -> Result<(), Vec<Problem>> {
        let touched = || put.iter().map(|new| &new.reference).chain(delete.iter());
        let mut owners: BTreeSet<_> =
            touched().filter(|it| it.kind == Kind::ApplicationGateways).cloned().collect();
        if touched().any(|it| it.kind == Kind::Gateways) {
            owners.extend(self.of_kind(Kind::ApplicationGateways).map(|it| it.reference.clone()));
        }
        if owners.is_empty() {
            return Ok(());
        }
        let mut after: HashMap<_, _> = delete.iter().map(|gone| (gone.clone(), None)).collect();
        after.extend(put.iter().map(|new| (new.reference.clone(), Some(new.clone()))));
        let latest = |after: &HashMap<_, Option<_>>, name: &ResourceRef| {
            after.get(name).cloned().unwrap_or_else(|| self.document(name).cloned())
        };
        let names = self.of_kind(Kind::Gateways).chain(put.iter()).map(|it| &it.reference);
        let names: BTreeSet<_> = names.filter(|it| it.kind == Kind::Gateways).collect();
        let gateways: Vec<_> = names.into_iter().filter_map(|name| latest(&after, name)).collect();
        for owner in owners {
            let parts = match latest(&after, &owner) {
                Some(document) => {
                    let is_held = |name: &ResourceRef| {
                        self.document(name).is_some_and(|it| it.generated_for() == Some(&owner))
                    };
                    generate(&document, &gateways, is_held, |name| latest(&after, name))?
                }
                None => Vec::new(),
            };
            let stale =
                self.parts_of(&owner).filter(|old| parts.iter().all(|new| new.reference != old.reference));
            delete.extend(stale.map(|old| old.reference.clone()));
            after.extend(parts.iter().map(|new| (new.reference.clone(), Some(new.clone()))));
            put.extend(parts);
        }
        Ok(())
    }

    /// Adds the generated resources to the entries of goal files. Every node must choose the same gateways, so the choice
    /// depends on the files alone. An application gateway that is invalid keeps the resources that it has here.
    pub(super) fn add_instances_to_files(&self, entries: &mut Vec<Entry>) {
        if entries.iter().all(|entry| entry.reference().kind != Kind::ApplicationGateways) {
            return;
        }
        let version = |entry: &Entry| match entry {
            Entry::Valid(document) => Some(document.clone()),
            Entry::Invalid(invalid) => self.document(&invalid.reference).cloned(),
        };
        let mut all: BTreeMap<_, _> =
            entries.iter().filter_map(version).map(|it| (it.reference.clone(), it)).collect();
        let gateways = Vec::from_iter(all.values().filter(|it| it.reference.kind == Kind::Gateways).cloned());
        // A controller's snapshot, or a saved goal, has them already.
        let complete: HashSet<_> = all.values().filter_map(|it| it.generated_for()).cloned().collect();
        let mut added = Vec::new();
        for entry in entries.iter_mut() {
            let owner = entry.reference().clone();
            if owner.kind != Kind::ApplicationGateways || complete.contains(&owner) {
                continue;
            }
            let generated = match entry {
                Entry::Valid(document) if document.file.is_none() => continue,
                Entry::Valid(document) => {
                    generate(document, &gateways, |_| false, |name| all.get(name).cloned())
                }
                Entry::Invalid(invalid) => Err(invalid.problems.clone()),
            };
            let parts = generated.unwrap_or_else(|problems| {
                *entry = Entry::Invalid(read::Invalid { reference: owner.clone(), problems });
                self.parts_of(&owner).filter(|old| !all.contains_key(&old.reference)).cloned().collect()
            });
            all.extend(parts.iter().map(|part| (part.reference.clone(), part.clone())));
            added.extend(parts.into_iter().map(Entry::Valid));
        }
        entries.append(&mut added);
    }
}

/// The resources of one application gateway. `is_held` says whether it has a NIC already, and `existing` finds any
/// resource of a name.
fn generate(
    document: &Document,
    gateways: &[Arc<Document>],
    is_held: impl Fn(&ResourceRef) -> bool,
    existing: impl Fn(&ResourceRef) -> Option<Arc<Document>>,
) -> Result<Vec<Arc<Document>>, Vec<Problem>> {
    let (owner, Some(application)) = (&document.reference, ApplicationGateway::of(&document.resource)) else {
        return Ok(Vec::new());
    };
    let refuse = |code, property, message: String| vec![document.error(code, property, message)];
    if let Some(property) = certificate_without_data(document) {
        return Err(vec![document.error(Code::InvalidParameterValue, property, "is missing")]);
    }
    let name = |kind, suffix: &str| match part_of(owner, kind, suffix) {
        None => Err(refuse(
            Code::InvalidResourceName,
            "resourceId",
            "is too long to name its instances by".into(),
        )),
        Some(name) if existing(&name).is_some_and(|other| other.generated_for() != Some(owner)) => {
            Err(refuse(Code::ResourceInUse, "resourceId", format!("needs the name {name}, which is taken")))
        }
        Some(name) => Ok(name),
    };
    let build = |name: ResourceRef, mut properties: Value| {
        *slot(&mut properties, &[GENERATED_FOR]) = link(owner.path());
        let digits = format!("{:016x}{:016x}", name.fingerprint(&["high"]), name.fingerprint(&["low"]));
        let guid = [0..8, 8..12, 12..16, 16..20, 20..32]
            .map(|range| digits.get(range).unwrap_or_default())
            .join("-");
        read::resource(name, json!({"instanceId": guid, "properties": properties}), document.file.as_ref())
            .into_result()
    };
    let balancer = name(Kind::LoadBalancers, "vip")?;
    let mut parts = vec![build(balancer.clone(), balancer_of(document, application, &balancer))?];
    let has_nic = |gateway: &ResourceRef| {
        part_of(owner, Kind::NetworkInterfaces, gateway.id.as_str()).is_some_and(|it| is_held(&it))
    };
    for (gateway, node) in choose_gateways(owner, application, gateways, has_nic) {
        parts.push(build(
            name(Kind::NetworkInterfaces, gateway.id.as_str())?,
            nic_of(application, node, &balancer),
        )?);
    }
    Ok(parts)
}

/// The path of a certificate's `data` that is absent. The reader lets that pass, as a controller fills it in.
fn certificate_without_data(document: &Document) -> Option<String> {
    let json = document.to_value();
    ["sslCertificates", "trustedRootCertificates"].into_iter().find_map(|list| {
        let lacks_data = |child: &&Value| {
            child.pointer("/properties/data").and_then(Value::as_str).is_none_or(|it| it.trim().is_empty())
        };
        let id = json.get("properties")?.get(list)?.as_array()?.iter().find(lacks_data)?.get("resourceId")?;
        Some(format!("{list}[{id}].data"))
    })
}

/// The gateways that run an instance, each with the node of its agent. Free places are given by rendezvous hashing.
fn choose_gateways<'a>(
    owner: &ResourceRef,
    application: &ApplicationGateway,
    gateways: &'a [Arc<Document>],
    has_nic: impl Fn(&ResourceRef) -> bool,
) -> Vec<(&'a ResourceRef, &'a ResourceRef)> {
    let is_given = !application.gateways.is_empty();
    let fit = gateways.iter().filter_map(|document| {
        let (reference, gateway) = (&document.reference, Gateway::of(&document.resource)?);
        let fits = if is_given {
            application.gateways.contains(reference)
        } else {
            application.gateway_pools.contains(&gateway.pool)
        };
        fits.then(|| (reference, gateway.server.as_ref().unwrap_or(reference)))
    });
    let mut fit = Vec::from_iter(fit);
    fit.sort_by_cached_key(|(gateway, _)| (!has_nic(gateway), owner.fingerprint(&[&gateway.id.folded()])));
    fit.truncate(if is_given { usize::MAX } else { application.capacity });
    fit
}

/// A load balancer with a rule for each port. It leaves the VIP as the destination, so that listeners can tell VIPs apart.
fn balancer_of(document: &Document, application: &ApplicationGateway, name: &ResourceRef) -> Value {
    let (json, path) = (document.to_value(), name.path());
    let frontends = json.get("properties").and_then(|it| it.get(FRONTENDS)?.as_array()).into_iter().flatten();
    let frontends =
        frontends.map(|it| json!({"resourceId": it.get("resourceId"), "properties": it.get("properties")}));
    let mut ports = BTreeMap::<_, BTreeSet<_>>::new();
    for listener in application.rules.iter().map(|rule| &rule.listener) {
        ports.entry(listener.port).or_default().insert(listener.frontend.as_str());
    }
    let rules = ports.into_iter().map(|(port, frontends)| {
        let frontends = Value::from_iter(frontends.iter().map(|id| link(format!("{path}/{FRONTENDS}/{id}"))));
        let rule = json!({
            "protocol": "Tcp", "frontendPort": port, "enableFloatingIP": true, "idleTimeoutInMinutes": IDLE_MINUTES,
            FRONTENDS: frontends, "backendAddressPool": link(format!("{path}/{POOLS}/instances")),
        });
        child(port, rule)
    });
    json!({
        FRONTENDS: Value::from_iter(frontends),
        POOLS: [child("instances", json!({}))],
        "loadBalancingRules": Value::from_iter(rules),
    })
}

fn nic_of(application: &ApplicationGateway, node: &ResourceRef, balancer: &ResourceRef) -> Value {
    let pool = link(format!("{}/{POOLS}/instances", balancer.path()));
    let addresses = application.subnets.iter().map(|subnet| {
        let path = format!("{}/subnets/{}", subnet.network.path(), subnet.id.as_str());
        child(subnet.id.as_str(), json!({"subnet": link(path), POOLS_OF_IP: [pool]}))
    });
    json!({
        "server": link(node.path()),
        "ipConfigurations": Value::from_iter(addresses),
        "securityTags": Value::from_iter(application.tags.iter().map(|tag| link(tag.path()))),
    })
}
