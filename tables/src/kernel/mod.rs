//! What the kernel should hold besides BPF maps: routes, qdiscs and tenants' namespaces.

mod port_tags;
mod route;
mod shape;
mod tenant_netns;
mod wiring;

pub use self::port_tags::{PortTags, TAG_PREFIX};
pub use self::route::{Route, XFRM_ID, XFRM_MARK};
pub use self::shape::{CLASSES, Class, MAJOR, Shape, class_id};
pub use self::tenant_netns::{Device, INSIDE, PORT_PREFIX, Path, SITE_LINK_PREFIX, SiteLink, TenantNetns};
pub use self::wiring::{DefaultRoute, RoutedLink, Wiring};

/// An interface whose alias begins with this is a port. The rest names its NIC.
pub const PORT_ALIAS: &str = "southd:";
