//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the present name.

#[deprecated(note = "use `TenantFilters`")]
pub type Border = crate::TenantFilters;
