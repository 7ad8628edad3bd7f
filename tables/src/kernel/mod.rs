//! What the kernel should hold besides BPF maps: routes, qdiscs and tenants' namespaces.

mod route;
mod shape;
mod tenant_netns;

pub use self::route::{Route, SEAL_ID, SEAL_MARK};
pub use self::shape::{CLASSES, Class, MAJOR, Shape, class_id};
pub use self::tenant_netns::{Device, Enclave, INSIDE, PORT_PREFIX, Path, WAY_PREFIX, Way};
