//! `GET /southd/v1/status`: the store, and the state and the counters of every resource.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};
use southd_protocol::Kind;
use southd_protocol::status::{Report, ResourceReport};
use southd_protocol::text::{OneLine, counted};

use super::call::Call;
use super::error::ApiError;
use super::reply::Content;
use crate::Error;
use crate::state::{Observation, StoreStatus};
use crate::store::wait_for;

#[derive(Serialize, Deserialize)]
pub struct ControllerReport {
    /// A controller of release 0.1.0 does not report it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    store: Option<StoreStatus>,
    #[serde(flatten)]
    pub report: Report,
}

impl AsRef<Report> for ControllerReport {
    fn as_ref(&self) -> &Report {
        &self.report
    }
}

/// A fault of the store comes last, where a long table does not hide it.
impl Display for ControllerReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.report.fmt(f)?;
        let Some((store, fault)) = self.store.as_ref().and_then(|it| Some((it, it.error()?))) else {
            return Ok(());
        };
        writeln!(f, "\n{}: {}", store.status, OneLine(&fault.to_string()))?;
        let waiting = counted(store.unstored, "resource");
        writeln!(f, "  Writes are refused. NICs and gateways still move; waiting to be stored: {waiting}.")
    }
}

pub fn get(call: &Call<'_>) -> Result<Content, ApiError> {
    let (store, revision) = {
        let state = call.state();
        (Some(state.goal.store_status()), state.goal.revision())
    };
    let mut resources = Vec::new();
    wait_for(call.api.shared.scan(
        Kind::all(),
        |state, document| (document.reference.clone(), Observation::of(state.status(), document)),
        |(resource_ref, seen)| resources.push(ResourceReport { resource_ref, properties: seen.finish() }),
    ));
    let report = ControllerReport { store, report: Report { node: None, revision, resources } };
    Ok(Content::Text(serde_json::to_string(&report).map_err(|error| Error::Io(error.into()))?.into()))
}
