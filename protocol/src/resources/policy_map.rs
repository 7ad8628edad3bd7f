//! `policyMaps` (section 3.1.5.17.3): BGP route maps, which filter and change a virtual gateway's routes.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::bgp_peer::Asn;
use crate::fields::{Fields, Scalar, word};
use crate::{Code, Id, limits};

pub(crate) const POLICY_MAPS: &str = "policyMaps";
const INVALID: Code = Code::InvalidParameterValue;

#[derive(Debug)]
pub struct PolicyMap {
    pub id: Id,
    pub entries: Vec<Entry>,
}

#[derive(Debug)]
pub struct Entry {
    /// Whether a matching route is accepted or denied. `None` stands for `ModifyAttribute`, after which the next entry
    /// is tried.
    pub accepts: Option<bool>,
    pub criteria: Vec<Criterion>,
    pub changes: Vec<Change>,
}

#[derive(Debug)]
pub enum Criterion {
    Within(Vec<IpNet>),
    NotWithin(Vec<IpNet>),
    NextHop(Vec<IpAddr>),
    Asns(RangeInclusive<u32>),
    Community(Vec<u32>),
}

#[derive(Debug)]
pub enum Change {
    Prepend(Vec<u32>),
    AddCommunities(Vec<u32>),
    RemoveCommunities(Vec<u32>),
    ClearCommunities,
    Med(Option<u32>),
    Weight(u32),
    Preference(u32),
    NextHop(IpAddr),
}

pub(super) struct Community(pub u32);

impl Scalar for Community {
    fn parse(text: &str) -> Result<Self, String> {
        let known =
            [("no-export", 0xffff_ff01), ("no-advertise", 0xffff_ff02), ("no-export-subconfed", 0xffff_ff03)];
        let pair = text.split_once(':').and_then(|(high, low)| {
            Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
        });
        let number = pair.or(text.parse().ok()).or(word(text, &known).ok());
        number.map(Self).ok_or_else(|| "is not a community such as 65001:100 or no-export".into())
    }
}

/// Reads the `value` of a criterion or an action, which is a list of 1 to `most` items.
fn values<T: Scalar>(fields: &mut Fields<'_>, most: usize) -> Vec<T> {
    fields.require_content("value", INVALID);
    fields.list("value", most, INVALID)
}

fn asns(fields: &mut Fields<'_>, most: usize) -> Vec<u32> {
    values(fields, most).into_iter().map(|Asn(number)| number).collect()
}

fn communities(fields: &mut Fields<'_>) -> Vec<u32> {
    values(fields, limits::POLICY_VALUES).into_iter().map(|Community(number)| number).collect()
}

type Reader<T> = fn(&mut Fields<'_>) -> Option<T>;

/// Reads an object whose `property` member says how to read its `value`.
fn tagged<T>(fields: &mut Fields<'_>, readers: &[(&str, Reader<T>)]) -> Option<T> {
    fields.has("value");
    let text: String = fields.required("property", INVALID)?;
    // PowerShell's enums have no dashes.
    let found = readers.iter().find(|(name, _)| name.replace('-', "").eq_ignore_ascii_case(&text));
    let read = found.map_or_else(|| word(&text, readers), |(_, read)| Ok(*read));
    read.map_err(|why| fields.error(INVALID, "property", format!("{} {why}", crate::text::quoted(&text))))
        .ok()?(fields)
}

const CRITERIA: [(&str, Reader<Criterion>); 5] = [
    ("MatchPrefix", |it| Some(Criterion::Within(values(it, limits::ROUTES)))),
    ("IgnorePrefix", |it| Some(Criterion::NotWithin(values(it, limits::ROUTES)))),
    ("NextHop", |it| Some(Criterion::NextHop(values(it, limits::POLICY_VALUES)))),
    ("AsnRange", |it| {
        let ends = asns(it, 2);
        Some(Criterion::Asns(*ends.iter().min()?..=*ends.iter().max()?))
    }),
    ("Community", |it| Some(Criterion::Community(communities(it)))),
];

const CHANGES: [(&str, Reader<Change>); 9] = [
    ("As-Path", |it| Some(Change::Prepend(asns(it, limits::POLICY_VALUES)))),
    ("Add-Community", |it| Some(Change::AddCommunities(communities(it)))),
    ("Remove-Community", |it| Some(Change::RemoveCommunities(communities(it)))),
    ("Remove-All-Community", |_| Some(Change::ClearCommunities)),
    ("MED", |it| Some(Change::Med(Some(values(it, 1).pop()?)))),
    ("Clear-MED", |_| Some(Change::Med(None))),
    ("Weight", |it| values(it, 1).pop().map(Change::Weight)),
    ("Local-Pref", |it| values(it, 1).pop().map(Change::Preference)),
    ("Next-Hop", |it| values(it, 1).pop().map(Change::NextHop)),
];

#[derive(Clone, Copy)]
struct Action(Option<bool>);

impl Scalar for Action {
    fn parse(text: &str) -> Result<Self, String> {
        word(
            text,
            &[
                ("Deny", Some(false)),
                ("Allow", Some(true)),
                ("Permit", Some(true)),
                ("ModifyAttribute", None),
            ],
        )
        .map(Self)
    }
}

impl PolicyMap {
    pub(super) fn read(id: Id, fields: &mut Fields<'_>) -> Option<Self> {
        fields.discard(&["bgpPeersWithPolicyMapIn", "bgpPeersWithPolicyMapOut"]);
        let entries = fields.objects("policyMapEntryList", limits::POLICY_ENTRIES, |fields| {
            fields.keep(&["policyName"]);
            let criteria = fields.objects("matchCriteria", limits::POLICY_VALUES, |it| tagged(it, &CRITERIA));
            let changes = fields.objects("setActions", limits::POLICY_VALUES, |it| tagged(it, &CHANGES));
            let Action(accepts) = fields.required("action", INVALID)?;
            Some(Entry { accepts, criteria, changes })
        });
        Some(Self { id, entries })
    }
}
