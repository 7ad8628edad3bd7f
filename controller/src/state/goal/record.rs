//! A resource's row in the store: its JSON, and the revisions from which its etags are made.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use southd_protocol::goal::Goal;
use southd_protocol::tree::Address;
use southd_protocol::{Document, ResourceRef, read, secrets};

use super::learned::Learned;
use crate::Error;
use crate::store::{Key, Row, Table, raw};

/// The revisions in the children's etags, once one of them has been written on its own.
#[derive(Clone, Serialize, Deserialize)]
struct ChildRevisions {
    /// By the child's key.
    children: BTreeMap<String, u64>,
    /// The revision of every child that is not listed.
    others: u64,
}

/// What is stored beside a resource's JSON.
#[derive(Clone)]
pub struct Meta {
    /// The revision that last changed it.
    revision: u64,
    pub(super) learned: Option<Learned>,
    child_revisions: Option<Arc<ChildRevisions>>,
}

/// The etags of one top-level resource and of its children.
pub struct Etags {
    store: String,
    meta: Meta,
    suffix: String,
}

impl Etags {
    pub(super) fn new(store: String, meta: Meta, suffix: String) -> Self {
        Self { store, meta, suffix }
    }

    pub fn of(&self, address: &Address) -> String {
        format!("W/\"{}-{}{}\"", self.store, self.meta.revision_of(address), self.suffix)
    }
}

impl Meta {
    pub(super) fn new(revision: u64, learned: Option<Learned>) -> Self {
        Self { revision, learned, child_revisions: None }
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// Adjusts for a write to one `child`. That changes the etags of its ancestors and descendants, but not of its siblings.
    pub(super) fn keeping_sibling_etags(self, child: &Address, old: &Self, document: &Document) -> Self {
        let others = old.child_revisions.as_ref().map_or(old.revision, |it| it.others);
        let mut children = BTreeMap::new();
        Address::from(child.top.clone()).walk(&mut document.to_value(), &mut |address, _| {
            let is_touched = address.contains(child) || child.contains(address);
            let revision = if is_touched { self.revision } else { old.revision_of(address) };
            children
                .extend((revision != others && address.list().is_some()).then(|| (address.key(), revision)));
        });
        Self { child_revisions: Some(Arc::new(ChildRevisions { children, others })), ..self }
    }

    pub(super) fn revision_of(&self, address: &Address) -> u64 {
        let child_revisions = self.child_revisions.as_ref().filter(|_| address.list().is_some());
        child_revisions.map_or(self.revision, |it| *it.children.get(&address.key()).unwrap_or(&it.others))
    }
}

/// The value of a row. If the resource may hold a secret, the record is encrypted, and stored as a JSON string.
#[derive(Serialize, Deserialize)]
struct Record<'a> {
    revision: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    learned: Option<Learned>,
    #[serde(rename = "stamps", default, skip_serializing_if = "Option::is_none")]
    child_revisions: Option<ChildRevisions>,
    #[serde(borrow)]
    resource: &'a RawValue,
}

/// A resource, with what is stored beside it.
pub type Stored = (Arc<Document>, Meta);

/// The row for a resource. With no `stored` version, the row deletes it.
pub fn write(key: &Key, reference: &ResourceRef, stored: Option<(&Document, &Meta)>) -> Result<Row, Error> {
    let name = format!("/{}/{}", reference.kind.name().to_lowercase(), reference.id.folded());
    let value = stored.map(|(document, meta)| {
        let (learned, child_revisions) = (meta.learned.clone(), meta.child_revisions.as_deref().cloned());
        let unfit = |error| Error::Store(format!("{reference} cannot be stored: {error}"));
        let resource = &RawValue::from_string(document.json.text()).map_err(unfit)?;
        let json = to_raw_value(&Record { revision: meta.revision, learned, child_revisions, resource })
            .map_err(unfit)?;
        if secrets::may_hold(document) {
            key.seal(&name, json.get()).map(|sealed| raw(&sealed))
        } else {
            Ok(json)
        }
    });
    Ok(Row { table: Table::Resources, value: value.transpose()?, key: name })
}

/// Parses a row. If `held` has the same version of the resource, that one is shared and not parsed again.
pub fn read(key: &Key, row: &Row, held: &Goal) -> Result<(ResourceRef, Option<Stored>), Error> {
    let reference: ResourceRef = row.key.parse().map_err(|error| row.unreadable(format!("it {error}")))?;
    let Some(value) = &row.value else { return Ok((reference, None)) };
    let opened = serde_json::from_str::<String>(value.get()).ok().map(|sealed| {
        let other = || row.unreadable(format!("it was not encrypted with the key {:?}", key.path));
        key.open(&row.key, &sealed).ok_or_else(other)
    });
    let opened = opened.transpose()?;
    let Record { revision, learned, child_revisions, resource } =
        serde_json::from_slice(opened.as_deref().unwrap_or(value.get().as_bytes()))
            .map_err(|error| row.unreadable(error))?;
    let document = match held.document(&reference).filter(|same| same.json.text() == resource.get()) {
        Some(same) => same.clone(),
        None => {
            let entry = read::json(resource.get().as_bytes()).and_then(read::stored);
            let entry = entry.map_err(|problem| row.unreadable(problem))?;
            entry.into_result().map_err(|problems| {
                row.unreadable(
                    problems.iter().find(|it| it.is_error()).map(ToString::to_string).unwrap_or_default(),
                )
            })?
        }
    };
    if document.reference != reference {
        return Err(row.unreadable(format!("it holds {}", document.reference)));
    }
    Ok((
        document.reference.clone(),
        Some((document, Meta { revision, learned, child_revisions: child_revisions.map(Arc::new) })),
    ))
}
