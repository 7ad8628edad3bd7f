//! Why a connection to a controller ended.

use southd_protocol::status::StateCode;

pub struct Failure {
    pub code: StateCode,
    pub message: String,
}

impl From<southd_channel::Error> for Failure {
    fn from(error: southd_channel::Error) -> Self {
        Self { code: error.code(), message: error.to_string() }
    }
}

pub(super) fn broken(message: impl Into<String>) -> Failure {
    Failure { code: StateCode::PolicyConfigurationFailure, message: message.into() }
}
