//! Recognises southd's own devices by name.

use crate::{SERVICE_NAME, SHAPER_NAMES, TUNNEL_NAME, XFRM_NAME};

/// Whether this is the name of one of southd's fixed devices, such as the VXLAN device.
pub fn is_own_link(name: &str) -> bool {
    [TUNNEL_NAME, SERVICE_NAME, XFRM_NAME].contains(&name) || SHAPER_NAMES.contains(&name)
}
