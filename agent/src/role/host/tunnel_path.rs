//! Chooses whether the switch handles tunnel packets itself. It must not where they would then pass by the operator's
//! own IPsec, and leave in clear text.

use std::net::IpAddr;

use southd_plan::HostPlan;
use southd_protocol::ResourceRef;
use southd_vswitch::{Switch, TunnelSettings};

pub struct TunnelPath {
    configured: TunnelSettings,
    /// The host's tunnel addresses when the policies were last read.
    checked: Option<Vec<IpAddr>>,
}

impl TunnelPath {
    pub fn new(configured: TunnelSettings) -> Self {
        Self { configured, checked: None }
    }

    /// Gives the switch its settings. The kernel's policies are read at each resync, and for new addresses.
    pub fn update(&mut self, plan: &HostPlan, switch: &mut Switch<ResourceRef>) {
        let sources = plan.tunnel_sources();
        if !switch.audit.is_due && self.checked.as_ref() == Some(&sources) {
            return;
        }
        let obstacle =
            match (!self.configured.uses_device).then(|| southd_kernel::has_ipsec_policy_for(&sources)) {
                None | Some(Ok(false)) => None,
                Some(Ok(true)) => Some("an IPsec policy of this machine applies to them".into()),
                Some(Err(error)) => Some(format!("this machine's IPsec policies cannot be read: {error}")),
            };
        let mut settings = self.configured;
        settings.uses_device |= obstacle.is_some();
        if settings != switch.tunnels() {
            obstacle.inspect(|why: &String| {
                tracing::info!("tunnel packets go through the VXLAN device, as {why}")
            });
            switch.set_tunnels(settings);
        }
        self.checked = Some(sources);
    }
}
