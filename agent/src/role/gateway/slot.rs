//! Gives a switch the gateway's role, and takes it away. A gateway node always has it, and a host while a gateway names
//! it as its `server`.

use southd_kernel::Kernel;
use southd_protocol::Kind;
use southd_protocol::goal::Changed;
use southd_protocol::status::{Finding, StateCode};

use super::directories::namespaces;
use super::findings::add_findings;
use super::node::Gateway;
use crate::Error;
use crate::config::Config;
use crate::node::step::Step;
use crate::role::host::Host;
use crate::status::Draft;

pub struct GatewaySlot {
    config: Config,
    gateway: Option<Gateway>,
    /// Whether an earlier agent may have left tenants' namespaces.
    may_have_leftovers: bool,
    /// Why the role could not be taken.
    failure: Option<String>,
}

impl GatewaySlot {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let gateway = (config.node.kind == Kind::Gateways).then(|| Gateway::load(config)).transpose()?;
        let may_have_leftovers = namespaces(&config.directories.run).exists();
        Ok(Self { config: config.clone(), gateway, may_have_leftovers, failure: None })
    }

    pub fn gateway(&self) -> Option<&Gateway> {
        self.gateway.as_ref()
    }

    pub fn gateway_mut(&mut self) -> Option<&mut Gateway> {
        self.gateway.as_mut()
    }

    pub fn is_empty(&self) -> bool {
        self.gateway.is_none() && self.failure.is_none()
    }

    /// Applies the switch's plan, and the gateway's if there is one. Returns false if work remains.
    pub async fn apply(
        &mut self,
        host: &mut Host,
        step: &Step<'_>,
        changed: &[Changed],
        kernel: &mut Kernel,
    ) -> bool {
        let role = step.validated.goal().role_of(step.node, Kind::Gateways);
        self.failure = None;
        if self.gateway.is_none()
            && step.has_goal
            && (std::mem::take(&mut self.may_have_leftovers) | role.is_some())
        {
            self.gateway =
                Gateway::load(&self.config).map_err(|error| self.failure = Some(error.to_string())).ok();
        }
        let Some(gateway) = &mut self.gateway else {
            if step.has_goal {
                host.set_site_tunnels(Default::default());
            }
            return host.apply(step, kernel).await && self.failure.is_none();
        };
        // With no role it has no tenants, so this removes what they have left.
        gateway.set_node(role.unwrap_or(step.node));
        let is_done = gateway.apply(host, step, changed, kernel).await;
        self.gateway
            .take_if(|_| is_done && step.has_goal && role.is_none() && step.node.kind == Kind::Servers);
        is_done
    }

    pub fn add_findings(&self, host: &Host, step: &Step<'_>, draft: &mut Draft<'_>) {
        let node = step.validated.goal().role_of(step.node, Kind::Gateways).unwrap_or(step.node);
        // The controller judges a hosted gateway by its own state, so that has the host's faults too.
        if let Some(plan) = host.plan().filter(|_| node != step.node) {
            draft.add(node, plan.underlay_findings().iter().cloned());
        }
        if let Some(cause) = &self.failure {
            let message = format!("{} cannot be a gateway: {cause}", step.node);
            draft.add(node, [Finding::failure(StateCode::PAAddressConfigurationFailure, message)]);
        }
        self.gateway.iter().for_each(|gateway| add_findings(step, gateway, draft));
    }

    /// Waits until a BGP session or a connection changes. It is cancel safe.
    pub async fn changed(&mut self) {
        match &mut self.gateway {
            Some(gateway) => gateway.changed().await,
            None => std::future::pending().await,
        }
    }

    pub fn request_resync(&mut self) {
        self.gateway.iter_mut().for_each(|gateway| gateway.tenant_netns.invalidate());
    }
}
