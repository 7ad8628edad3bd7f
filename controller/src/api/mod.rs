//! The northbound REST API, which follows MS-NCNBI. Section numbers in these modules are that specification's.

mod apply;
mod backup;
mod call;
mod check_request;
mod diagnostics;
mod egress_reset;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod json;
mod lists;
mod monitoring;
mod operations;
mod paths;
mod query;
mod render;
mod reply;
mod resources;
mod route;
mod server;
mod status;
mod warnings;

pub use self::apply::Applied;
pub use self::call::Api;
pub use self::error::{ErrorBody, Reason};
pub use self::paths::{APPLY, RECONCILE, STATUS, path_of};
pub use self::server::serve;
pub use self::status::ControllerReport;
