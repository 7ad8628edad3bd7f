//! Deprecated paths of this crate's first release.

#[deprecated(note = "use the crate `southd-plan`")]
pub mod plan {
    pub use southd_plan::*;
}
