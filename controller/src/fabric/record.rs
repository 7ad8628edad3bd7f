//! A resource as it is stored.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use southd_protocol::goal::Goal;
use southd_protocol::tree::Address;
use southd_protocol::{Document, ResourceRef, read, secrets};

use crate::Error;
use crate::store::{Key, Row, Table, raw};

/// A value that came from an agent, and so may change with the facts. An operator's never does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Learned {
    Server(ResourceRef),
    Addresses(Vec<IpNet>),
}

/// The revisions in the children's etags, once one of them has been written on its own.
#[derive(Clone, Serialize, Deserialize)]
struct Stamps {
    children: BTreeMap<String, u64>,
    others: u64,
}

#[derive(Clone)]
pub(super) struct Meta {
    /// The revision that last changed it.
    revision: u64,
    pub learned: Option<Learned>,
    stamps: Option<Arc<Stamps>>,
}

/// The etags of one top-level resource and of its children.
pub struct Etags {
    pub(super) store: String,
    pub(super) meta: Meta,
    pub(super) suffix: String,
}

impl Etags {
    pub fn of(&self, address: &Address) -> String {
        format!("W/\"{}-{}{}\"", self.store, self.meta.revision_of(address), self.suffix)
    }
}

impl Meta {
    pub(super) fn new(revision: u64, learned: Option<Learned>) -> Self {
        Self { revision, learned, stamps: None }
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// After a write to `child`, which moves the etags above and below it, and not those beside it.
    pub(super) fn sparing_siblings(self, child: &Address, old: &Self, document: &Document) -> Self {
        let others = old.stamps.as_ref().map_or(old.revision, |stamps| stamps.others);
        let mut children = BTreeMap::new();
        Address::from(child.top.clone()).walk(&mut document.to_value(), &mut |address, _| {
            let is_touched = address.contains(child) || child.contains(address);
            let revision = if is_touched { self.revision } else { old.revision_of(address) };
            children
                .extend((revision != others && address.list().is_some()).then(|| (address.key(), revision)));
        });
        Self { stamps: Some(Arc::new(Stamps { children, others })), ..self }
    }

    pub(super) fn revision_of(&self, address: &Address) -> u64 {
        let stamps = self.stamps.as_ref().filter(|_| address.list().is_some());
        stamps.map_or(self.revision, |stamps| *stamps.children.get(&address.key()).unwrap_or(&stamps.others))
    }
}

/// One that may hold a secret is sealed, and is then a JSON string.
#[derive(Serialize, Deserialize)]
struct Record<'a> {
    revision: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    learned: Option<Learned>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stamps: Option<Stamps>,
    #[serde(borrow)]
    resource: &'a RawValue,
}

pub(super) type Stored = (Arc<Document>, Meta);

pub(super) fn write(
    key: &Key,
    reference: &ResourceRef,
    stored: Option<(&Document, &Meta)>,
) -> Result<Row, Error> {
    let name = format!("/{}/{}", reference.kind.name().to_lowercase(), reference.id.folded());
    let value = stored.map(|(document, meta)| {
        let (learned, stamps) = (meta.learned.clone(), meta.stamps.as_deref().cloned());
        let unfit = |error| Error::Store(format!("{reference} cannot be stored: {error}"));
        let resource = &RawValue::from_string(document.json.text()).map_err(unfit)?;
        let json =
            to_raw_value(&Record { revision: meta.revision, learned, stamps, resource }).map_err(unfit)?;
        if secrets::may_hold(document) {
            key.seal(&name, json.get()).map(|sealed| raw(&sealed))
        } else {
            Ok(json)
        }
    });
    Ok(Row { table: Table::Resources, value: value.transpose()?, key: name })
}

/// A resource that `held` has already is not read again.
pub(super) fn read(key: &Key, row: &Row, held: &Goal) -> Result<(ResourceRef, Option<Stored>), Error> {
    let reference: ResourceRef = row.key.parse().map_err(|error| row.unreadable(format!("it {error}")))?;
    let Some(value) = &row.value else { return Ok((reference, None)) };
    let opened = serde_json::from_str::<String>(value.get()).ok().map(|sealed| {
        let other = || row.unreadable(format!("it was not sealed with the key {:?}", key.path));
        key.open(&row.key, &sealed).ok_or_else(other)
    });
    let opened = opened.transpose()?;
    let Record { revision, learned, stamps, resource } =
        serde_json::from_slice(opened.as_deref().unwrap_or(value.get().as_bytes()))
            .map_err(|error| row.unreadable(error))?;
    let document = match held.document(&reference).filter(|same| same.json.text() == resource.get()) {
        Some(same) => same.clone(),
        None => {
            let entry = read::json(resource.get().as_bytes()).and_then(|value| read::named(value, None));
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
        Some((document, Meta { revision, learned, stamps: stamps.map(Arc::new) })),
    ))
}
