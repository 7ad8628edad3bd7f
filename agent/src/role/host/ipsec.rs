//! The agent's one connection to strongSwan. It carries both the IPsec tunnels between nodes and a gateway's tunnels to
//! sites.

use std::collections::BTreeMap;

use southd_ipsec::{Charon, Desired, Summary, Tunnel};

use crate::config::Config;

/// The file in the state directory that holds digests of the keys given to strongSwan.
pub const KEY_DIGESTS: &str = "ipsec-keys";

type Named = BTreeMap<String, Tunnel>;

/// The two sets of tunnels. Each is `None` until it is known. Nothing is applied until both are, because applying one
/// alone would remove the other's tunnels.
pub struct IpsecTunnels {
    charon: Charon,
    to_nodes: Option<Named>,
    to_sites: Option<Named>,
}

impl IpsecTunnels {
    pub fn start(config: &Config) -> Self {
        let directories = &config.directories;
        Self {
            charon: Charon::start_remembering(directories.vici.clone(), directories.state.join(KEY_DIGESTS)),
            to_nodes: None,
            to_sites: None,
        }
    }

    pub fn set_to_nodes(&mut self, tunnels: &Named) {
        if self.to_nodes.as_ref() != Some(tunnels) {
            self.to_nodes = Some(tunnels.clone());
            self.apply();
        }
    }

    pub fn set_to_sites(&mut self, tunnels: Named) {
        if self.to_sites.as_ref() != Some(&tunnels) {
            self.to_sites = Some(tunnels);
            self.apply();
        }
    }

    fn apply(&self) {
        if let (Some(to_nodes), Some(to_sites)) = (&self.to_nodes, &self.to_sites) {
            self.charon
                .apply(Desired { tunnels: to_nodes.clone().into_iter().chain(to_sites.clone()).collect() });
        }
    }

    pub fn of_all(&self) -> Summary {
        self.charon.summary()
    }

    pub fn of_sites(&self) -> Summary {
        let mut summary = self.of_all();
        summary
            .tunnels
            .retain(|name, _| self.to_sites.as_ref().is_some_and(|sites| sites.contains_key(name)));
        summary
    }

    pub async fn changed(&mut self) {
        self.charon.changed().await;
    }
}
