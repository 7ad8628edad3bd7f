//! Routes a request by its path. Paths match in any letter case, so they are taken apart here and not by axum's router.

use axum::http::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use southd_protocol::text::quoted;
use southd_protocol::tree::Location;
use southd_protocol::{Code, Id, ReferenceError};

use super::backup::Job;
use super::diagnostics::Diagnostic;
use super::error::ApiError;
use super::paths::{APPLY, RECONCILE, STATUS};
use super::query::{DRY_RUN, MAX_DELETES, PRUNE, SKIP_TOKEN, TOP};

pub enum Route {
    Apply { has_query: bool },
    Status,
    Discovery,
    Statistics,
    EgressReset,
    Instances(Option<Id>),
    Operation(Id),
    OperationResult(Id),
    Job(Job, Id),
    Diagnose(Diagnostic),
    Diagnosed(Diagnostic, Option<Id>),
    Goal(Location),
}

impl Route {
    /// The query parameters that this route honours.
    pub fn parameters(&self, method: &Method) -> &'static [&'static str] {
        match self {
            Self::Apply { .. } => &[DRY_RUN, PRUNE, MAX_DELETES],
            _ if self.is_list() && method == Method::GET => &[TOP, SKIP_TOKEN],
            // One resource fits into any page.
            _ if method == Method::GET => &[TOP],
            _ => &[],
        }
    }

    fn is_list(&self) -> bool {
        matches!(
            self,
            Self::Goal(Location::Type(_) | Location::Children(..))
                | Self::Instances(None)
                | Self::Diagnosed(_, None)
        )
    }

    pub fn of(path: &str) -> Result<Self, ApiError> {
        let not_found = |why: &str| {
            ApiError::new(StatusCode::NOT_FOUND, Code::NotFound, format!("{} {why}", quoted(path)))
        };
        let decoded = percent_decode_str(path.trim_end_matches('/')).decode_utf8();
        let decoded = decoded.map_err(|_| not_found("is not UTF-8"))?;
        let folded = decoded.to_ascii_lowercase();
        let rest = match folded.splitn(4, '/').collect::<Vec<_>>()[..] {
            _ if folded == APPLY || folded == RECONCILE => {
                return Ok(Self::Apply { has_query: folded == RECONCILE });
            }
            _ if folded == STATUS => return Ok(Self::Status),
            ["", "networking", "discovery"] => return Ok(Self::Discovery),
            ["", "networking", "v1" | "v2" | "v3" | "v4" | "v5", rest] => rest,
            _ => return Err(not_found("is not of the form /networking/v1/TYPE/ID, with v1 to v5")),
        };
        let spelled = decoded.splitn(4, '/').last().unwrap_or_default();
        let id = || spelled.rsplit('/').next().unwrap_or_default().parse();
        let route = match rest.split('/').collect::<Vec<_>>()[..] {
            ["discovery"] | ["discovery", "discovery"] => Ok(Self::Discovery),
            ["monitoring", "networkcontrollerstatistics"] => Ok(Self::Statistics),
            ["subnetegressreset"] | ["subnetegressreset", "action"] => Ok(Self::EgressReset),
            ["internalresourceinstances"] => Ok(Self::Instances(None)),
            ["internalresourceinstances", _] => id().map(Some).map(Self::Instances),
            ["operations", _] => id().map(Self::Operation),
            ["operationresults", _] => id().map(Self::OperationResult),
            ["networkcontrollerbackup", _] => id().map(|id| Self::Job(Job::Backup, id)),
            ["networkcontrollerrestore", _] => id().map(|id| Self::Job(Job::Restore, id)),
            ["diagnostics", "connectivitycheck"] | ["diagnostics", "connectivitycheck", "action"] => {
                Ok(Self::Diagnose(Diagnostic::Connectivity))
            }
            ["diagnostics", "slbstate"] | ["diagnostics", "slbstate", "action"] => {
                Ok(Self::Diagnose(Diagnostic::Balancing))
            }
            // The specification uses each of these spellings.
            ["diagnostics" | "networkcontrollerstate", "networkcontrollerstate"]
            | ["diagnostics", "diagnostics" | "networkcontrollerstate", "networkcontrollerstate"] => {
                Ok(Self::Diagnose(Diagnostic::State))
            }
            ["diagnostics", "connectivitycheckresults"] => {
                Ok(Self::Diagnosed(Diagnostic::Connectivity, None))
            }
            ["diagnostics", "connectivitycheckresults", _] => {
                id().map(|id| Self::Diagnosed(Diagnostic::Connectivity, Some(id)))
            }
            ["diagnostics", "slbstateresults"] => Ok(Self::Diagnosed(Diagnostic::Balancing, None)),
            ["diagnostics", "slbstateresults", _] => {
                id().map(|id| Self::Diagnosed(Diagnostic::Balancing, Some(id)))
            }
            _ => spelled.parse().map(Self::Goal),
        };
        route.map_err(|error| match error {
            ReferenceError::BadId => {
                ApiError::bad(Code::InvalidResourceName, format!("the resource {error}"))
            }
            ReferenceError::Shape => not_found("names no known type of resource"),
            _ => not_found(&error.to_string()),
        })
    }
}
