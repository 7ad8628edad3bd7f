//! `POST /southd/v1/apply`, which writes many resources as one change.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;
use southd_protocol::edit::{Difference, differences};
use southd_protocol::goal::Changed;
use southd_protocol::text::{counted, quoted};
use southd_protocol::{Code, Document, ResourceRef, read};

use super::call::Call;
use super::error::ApiError;
use super::query::{DRY_RUN, MAX_DELETES, PRUNE};
use super::reply::{Content, Reply};
use super::{operations, warnings};
use crate::state::{Change, ControllerState};

/// The most changed properties that the answer shows for one resource.
const DIFFERENCES: usize = 32;
/// The most resources for which it shows any.
const DETAILED: usize = 1000;
/// The most resources that one line of the log names.
const NAMES_IN_A_LINE: usize = 32;

/// The answer to an `apply`.
#[derive(Default, Serialize, Deserialize)]
pub struct Applied {
    pub revision: u64,
    pub created: Vec<ResourceRef>,
    pub updated: Vec<ResourceRef>,
    #[serde(default)]
    pub deleted: Vec<ResourceRef>,
    #[serde(default)]
    pub differences: BTreeMap<ResourceRef, Vec<Difference>>,
    /// With `prune`: the NICs among the deleted whose VMs run. A controller of release 0.1.0 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub running: Option<Vec<ResourceRef>>,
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

fn max_deletes(call: &Call<'_>) -> Result<usize, ApiError> {
    call.parameter(MAX_DELETES).map_or(Ok(usize::MAX), |text| {
        let message = format!("{MAX_DELETES} {} is not a number", quoted(&text));
        text.parse().map_err(|_| ApiError::bad(Code::InvalidParameterValue, message))
    })
}

/// The resources that `prune` deletes, which are all that are not `given`. Generated ones go with their owners.
fn pruned<'a>(
    call: &Call<'_>,
    state: &'a ControllerState,
    given: &HashSet<&ResourceRef>,
) -> Result<Vec<&'a Arc<Document>>, ApiError> {
    let refuse = |message| Err(ApiError::bad(Code::BadRequest, message));
    if given.is_empty() {
        return refuse("no resource is given, so pruning would delete all".into());
    }
    let (all, most) = (state.goal.documents(), max_deletes(call)?);
    match Vec::from_iter(
        all.filter(|document| !given.contains(&document.reference) && document.generated_for().is_none()),
    ) {
        going if going.len() <= most => Ok(going),
        going => refuse(format!(
            "pruning would delete {}, and at most {most} may go",
            counted(going.len(), "resource")
        )),
    }
}

fn log(call: &Call<'_>, changed: &[Changed]) {
    tracing::info!("{} applied a change to {}", call.operator, counted(changed.len(), "resource"));
    for (verb, versions) in
        [("created", (false, true)), ("updated", (true, true)), ("deleted", (true, false))]
    {
        let own =
            changed.iter().filter(|change| (change.before.is_some(), change.after.is_some()) == versions);
        for names in Vec::from_iter(own.map(|change| change.reference.to_string())).chunks(NAMES_IN_A_LINE) {
            tracing::info!("{} {verb} {}", call.operator, names.join(", "));
        }
    }
}

pub fn post(call: &Call<'_>) -> Reply {
    let reading = read::bytes(&call.body, None);
    call.warnings.get_or_init(|| warnings::of_many(&reading));
    let documents = reading.into_documents().map_err(ApiError::invalid);
    let completions = &call.api.shared.complete(documents.as_deref().unwrap_or_default(), false);
    let given: HashSet<_> = documents.iter().flatten().map(|document| &document.reference).collect();
    let done = OnceCell::new();
    let act = |state: &mut ControllerState| {
        let (put, is_dry_run) = (documents.as_deref().map_err(Clone::clone)?, flag(call, DRY_RUN)?);
        let going = flag(call, PRUNE)?.then(|| pruned(call, state, &given)).transpose()?;
        let delete = &Vec::from_iter(going.iter().flatten().map(|it| it.reference.clone()));
        let running = going.map(|going| {
            going.into_iter().filter(|it| state.may_be_running(it)).map(|it| it.reference.clone()).collect()
        });
        let changed = state.change(&Change { put, completions, delete, is_dry_run, ..Change::default() })?;
        if !is_dry_run {
            done.get_or_init(|| changed.clone());
        }
        let applied = Applied { revision: state.goal.revision(), running, ..Applied::default() };
        Ok(Content::Later(Box::new(|| Some(json!(listing(applied, changed))))).into())
    };
    let recall = |state: &ControllerState| {
        Some(json!(Applied { revision: state.goal.revision(), ..Applied::default() }).into())
    };
    let reply = operations::perform(call, act, recall);
    done.get().filter(|_| reply.0.is_success()).inspect(|changed| log(call, changed));
    reply
}
