//! The API's errors, with the body that section 3.1.5.31 gives them.

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use southd_protocol::{Code, Problem};

use crate::Error;
use crate::state::ChangeError;

#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: Reason,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Reason {
    pub code: String,
    pub message: String,
    /// The `resourceRef` that it is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// All errors that were found. The outer `Reason` repeats the first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub details: Vec<Reason>,
}

#[derive(Clone)]
pub struct ApiError(pub StatusCode, Box<Reason>);

fn reason(problem: &Problem) -> Reason {
    Reason {
        code: problem.code().unwrap_or(Code::BadRequest).to_string(),
        message: problem.to_string(),
        target: problem.resource.as_ref().map(|resource| resource.path()),
        details: Vec::new(),
    }
}

impl ApiError {
    pub fn new(status: StatusCode, code: impl ToString, message: String) -> Self {
        Self(status, Box::new(Reason { code: code.to_string(), message, target: None, details: Vec::new() }))
    }

    pub fn bad(code: Code, message: String) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn missing(what: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, Code::NotFound, format!("there is no {what}"))
    }

    pub fn body(&self) -> Value {
        json!(ErrorBody { error: (*self.1).clone() })
    }

    pub fn invalid(mut problems: Vec<Problem>) -> Self {
        problems.retain(Problem::is_error);
        let first =
            problems.first().cloned().unwrap_or_else(|| Problem::error(Code::BadRequest, "", "is not valid"));
        Self(
            StatusCode::BAD_REQUEST,
            Box::new(Reason {
                details: problems.iter().take(southd_protocol::limits::PROBLEMS).map(reason).collect(),
                ..reason(&first)
            }),
        )
    }
}

impl From<ChangeError> for ApiError {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Invalid(problems) => Self::invalid(problems),
            ChangeError::InUse(problem) => Self(StatusCode::CONFLICT, Box::new(reason(&problem))),
            ChangeError::Store(error) => error.into(),
        }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        if error.is_transient() {
            let message = format!("{error}; send the request again, with the same x-ms-client-request-id");
            return Self::new(StatusCode::SERVICE_UNAVAILABLE, Code::ServiceUnavailable, message);
        }
        if error.is_store_fault() {
            let message = format!("{error}. Writes are refused until it can be");
            return Self::new(StatusCode::INTERNAL_SERVER_ERROR, Code::InternalServerError, message);
        }
        tracing::error!("{error}");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, Code::InternalServerError, error.to_string())
    }
}
