//! The work behind the API's `diagnostics` (MS-NCNBI 3.1.5.22): asking the agents, and putting their answers together.

mod ask;
pub mod balancing;
pub mod connectivity;
pub mod summary;
