//! The error body of section 3.1.5.31.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use southd_protocol::{Code, Problem};

use crate::fabric::Failure;

#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: Reason,
}

#[derive(Serialize, Deserialize)]
pub struct Reason {
    pub code: String,
    pub message: String,
    /// The `resourceRef` that it is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// Every error, of which the outer one repeats the first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub details: Vec<Reason>,
}

pub struct ApiError(StatusCode, Box<Reason>);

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

    pub fn invalid(mut problems: Vec<Problem>) -> Self {
        problems.retain(Problem::is_error);
        let first =
            problems.first().cloned().unwrap_or_else(|| Problem::error(Code::BadRequest, "", "is not valid"));
        Self(
            StatusCode::BAD_REQUEST,
            Box::new(Reason { details: problems.iter().map(reason).collect(), ..reason(&first) }),
        )
    }
}

impl From<Failure> for ApiError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Invalid(problems) => Self::invalid(problems),
            Failure::InUse(problem) => Self(StatusCode::CONFLICT, Box::new(reason(&problem))),
            Failure::Store(error) => {
                tracing::error!("{error}");
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, Code::InternalServerError, error.to_string())
            }
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(ErrorBody { error: *self.1 })).into_response()
    }
}
