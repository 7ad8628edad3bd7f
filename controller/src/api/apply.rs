//! Many resources in one change.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::json;
use southd_protocol::edit::{Difference, differences};
use southd_protocol::goal::Changed;
use southd_protocol::text::{counted, quoted};
use southd_protocol::{Code, ResourceRef, read};

use super::query::{DRY_RUN, PRUNE};
use super::{ApiError, Call, Content, Reply};
use crate::fabric::{Change, Fabric};

/// The properties that are shown of one resource, and the resources of which any are.
const DIFFERENCES: usize = 32;
const DETAILED: usize = 1000;

#[derive(Default, Serialize, Deserialize)]
pub struct Applied {
    pub revision: u64,
    pub created: Vec<ResourceRef>,
    pub updated: Vec<ResourceRef>,
    #[serde(default)]
    pub deleted: Vec<ResourceRef>,
    #[serde(default)]
    pub differences: BTreeMap<ResourceRef, Vec<Difference>>,
}

fn applied(fabric: &Fabric, changed: Vec<Changed>) -> Content {
    let applied = Applied { revision: fabric.revision(), ..Applied::default() };
    Content::Later(Box::new(|| Some(json!(listing(applied, changed)))))
}

fn listing(mut applied: Applied, changed: Vec<Changed>) -> Applied {
    for Changed { reference, before, after } in changed {
        match (before, after) {
            (None, _) => applied.created.push(reference),
            (_, None) => applied.deleted.push(reference),
            (Some(before), Some(after)) => {
                if applied.differences.len() < DETAILED {
                    applied.differences.insert(reference.clone(), differences(&before, &after, DIFFERENCES));
                }
                applied.updated.push(reference);
            }
        }
    }
    applied
}

fn flag(call: &Call<'_>, name: &str) -> Result<bool, ApiError> {
    call.parameter(name).map_or(Ok(false), |text| {
        let refusal = |_| {
            ApiError::bad(
                Code::InvalidParameterValue,
                format!("{name} {} is not true or false", quoted(&text)),
            )
        };
        text.to_ascii_lowercase().parse().map_err(refusal)
    })
}

pub fn post(call: &Call<'_>) -> Reply {
    let documents = read::bytes(&call.body, None).into_documents().map_err(ApiError::invalid);
    let completions = call.api.fabric.complete(documents.as_deref().unwrap_or_default(), false);
    let given: HashSet<_> = documents.iter().flatten().map(|document| &document.reference).collect();
    let act = |fabric: &mut Fabric| {
        let (put, is_trial) = (documents.as_deref().map_err(Clone::clone)?, flag(call, DRY_RUN)?);
        let mut delete = Vec::new();
        if flag(call, PRUNE)? {
            if put.is_empty() {
                return Err(ApiError::bad(
                    Code::BadRequest,
                    "no resource is given, so pruning would delete all".into(),
                ));
            }
            let all = fabric.goal().documents().map(|document| &document.reference);
            delete.extend(all.filter(|reference| !given.contains(reference)).cloned());
        }
        let changed = fabric.change(&Change {
            put,
            completions: &completions,
            delete: &delete,
            is_trial,
            ..Change::default()
        })?;
        if !is_trial {
            tracing::info!("{} applied a change to {}", call.operator, counted(changed.len(), "resource"));
        }
        Ok(applied(fabric, changed).into())
    };
    call.perform(act, |fabric| Some(applied(fabric, Vec::new())))
}
