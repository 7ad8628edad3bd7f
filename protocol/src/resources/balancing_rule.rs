//! A load balancer's three kinds of rule (sections 3.1.5.5.4 to 3.1.5.5.6).

use super::balancer_lists::{FRONTENDS, POOLS};
use super::frontend::Frontend;
use super::probe::Probe;
use crate::fields::{Fields, Scalar, word};
use crate::{ChildRef, Code, Id, Kind, ResourceRef, Severity, limits};

/// In seconds.
const USUAL_IDLE_TIMEOUT: u16 = 240;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
pub enum Transport {
    Tcp,
    Udp,
    Gre,
    Esp,
    All,
}

impl Scalar for Transport {
    fn parse(text: &str) -> Result<Self, String> {
        use Transport::*;
        word(text, &[("TCP", Tcp), ("UDP", Udp), ("GRE", Gre), ("ESP", Esp), ("All", All), ("*", All)])
    }
}

impl Transport {
    /// The IP protocol number.
    pub fn number(self) -> Option<u8> {
        match self {
            Self::Tcp => Some(6),
            Self::Udp => Some(17),
            Self::Gre => Some(47),
            Self::Esp => Some(50),
            Self::All => None,
        }
    }

    fn has_ports(self) -> bool {
        !matches!(self, Self::Gre | Self::Esp)
    }
}

/// What a back end is chosen by, besides the VIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distribution {
    Connection,
    SourceIp,
    SourceIpProtocol,
}

impl Scalar for Distribution {
    fn parse(text: &str) -> Result<Self, String> {
        use Distribution::*;
        word(text, &[("Default", Connection), ("SourceIP", SourceIp), ("SourceIPProtocol", SourceIpProtocol)])
    }
}

/// What becomes of a connection that falls silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Idle {
    pub seconds: u16,
    pub resets: bool,
}

impl Default for Idle {
    fn default() -> Self {
        Self { seconds: USUAL_IDLE_TIMEOUT, resets: false }
    }
}

impl Idle {
    fn read(fields: &mut Fields<'_>) -> Self {
        let minutes = idle_minutes(fields, Code::InvalidParameterValue).map(|minutes| minutes * 60);
        let seconds = fields.within("idleTimeoutInSeconds", 1..=21_600, Code::InvalidParameterValue);
        let seconds = seconds.or(minutes).unwrap_or(USUAL_IDLE_TIMEOUT);
        Self { seconds, resets: fields.flag("enableTcpReset") }
    }
}

/// The specification's tables begin at 4, and its examples at 1.
pub(super) fn idle_minutes(fields: &mut Fields<'_>, code: Code) -> Option<u16> {
    fields.within_or_unset("idleTimeoutInMinutes", 1..=30, code)
}

#[derive(Debug)]
pub struct InboundRule {
    pub id: Id,
    pub frontends: Vec<Id>,
    pub protocol: Transport,
    /// Absent for every port.
    pub frontend_port: Option<u16>,
    /// Absent if the port stays as it is.
    pub backend_port: Option<u16>,
    /// Whether the back end gets packets with the VIP as their destination.
    pub is_floating: bool,
    pub idle: Idle,
    pub target: Target,
}

#[derive(Debug)]
pub enum Target {
    Pool {
        pool: Option<Id>,
        probe: Option<Id>,
        distribution: Distribution,
    },
    /// An inbound NAT rule's IP configuration. One that names the rule comes before this.
    One(Option<ChildRef>),
}

#[derive(Debug)]
pub struct OutboundRule {
    pub id: Id,
    pub frontends: Vec<Id>,
    pub pool: Id,
    pub protocol: Transport,
    pub idle: Idle,
}

/// The children of the same load balancer, which a rule may name.
pub(super) struct Siblings<'a> {
    pub balancer: ResourceRef,
    pub frontends: &'a [Frontend],
    pub pools: &'a [Id],
    pub probes: &'a [Probe],
}

impl Siblings<'_> {
    /// The child of `list` that the reference in `fields` names.
    fn named(&self, list: &'static str, exists: impl Fn(&Id) -> bool, fields: &mut Fields<'_>) -> Option<Id> {
        let child = fields.child_target(Kind::LoadBalancers, list)?;
        if child.parent != self.balancer || !exists(&child.id) {
            let message = format!("names {child}, which is not a valid part of this load balancer");
            fields.error(Code::InvalidResourceReference, "resourceRef", message);
        }
        Some(child.id)
    }

    fn frontends(&self, fields: &mut Fields<'_>) -> Vec<Id> {
        fields.require_content(FRONTENDS, Code::InvalidFrontendIPCount);
        let exists = |id: &Id| self.frontends.iter().any(|frontend| frontend.id == *id);
        let mut unique = Vec::new();
        for id in fields.objects(FRONTENDS, limits::FRONTENDS, |fields| self.named(FRONTENDS, exists, fields))
        {
            if !unique.contains(&id) {
                unique.push(id);
            }
        }
        unique
    }

    fn pool(&self, fields: &mut Fields<'_>) -> Option<Id> {
        fields.object("backendAddressPool", |fields| self.named(POOLS, |id| self.pools.contains(id), fields))
    }
}

impl InboundRule {
    /// The protocols and ports that it takes, where `None` is any.
    pub fn listeners(&self) -> impl Iterator<Item = (Option<u8>, Option<u16>)> + use<> {
        let (protocols, port) = match (self.protocol, self.frontend_port) {
            (Transport::All, Some(port)) => ([Some(Transport::Tcp), Some(Transport::Udp)], Some(port)),
            (protocol, port) => ([Some(protocol), None], port),
        };
        protocols.into_iter().flatten().map(move |protocol| (protocol.number(), port))
    }

    pub(super) fn read_balancing(id: Id, siblings: &Siblings<'_>, fields: &mut Fields<'_>) -> Option<Self> {
        let exists = |id: &Id| siblings.probes.iter().any(|probe| probe.id == *id);
        let target = Target::Pool {
            pool: siblings.pool(fields),
            probe: fields.object("probe", |fields| siblings.named("probes", exists, fields)),
            distribution: (fields.optional("loadDistribution", Code::InvalidParameterValue))
                .unwrap_or(Distribution::Connection),
        };
        Self::read(id, target, siblings, fields)
    }

    pub(super) fn read_nat(id: Id, siblings: &Siblings<'_>, fields: &mut Fields<'_>) -> Option<Self> {
        let backend = fields.object("backendIPConfiguration", |fields| {
            fields.child_target(Kind::NetworkInterfaces, "ipConfigurations")
        });
        Self::read(id, Target::One(backend), siblings, fields)
    }

    fn read(id: Id, target: Target, siblings: &Siblings<'_>, fields: &mut Fields<'_>) -> Option<Self> {
        let (frontends, idle) = (siblings.frontends(fields), Idle::read(fields));
        let is_floating = fields.flag("enableFloatingIP");
        let protocol: Option<Transport> = fields.required("protocol", Code::InvalidParameterValue);
        // Forgetting the port must not open them all. Zero does that.
        if matches!(protocol, Some(Transport::Tcp | Transport::Udp)) {
            fields.require("frontendPort", Code::PortValueIsOutOfRange);
        }
        let [frontend_port, backend_port] = ["frontendPort", "backendPort"].map(|name| {
            let port = fields.within_or_unset(name, 1..=u16::MAX, Code::PortValueIsOutOfRange);
            port.filter(|_| protocol.is_some_and(Transport::has_ports))
        });
        let backend_port = backend_port.filter(|port| Some(*port) != frontend_port);
        let is_for_every_port = !fields.has("frontendPort") || fields.is_zero("frontendPort");
        if backend_port.is_some() && (is_floating || is_for_every_port) {
            let why = if is_floating { "with enableFloatingIP" } else { "in a rule for every port" };
            let message = format!("must be the same as frontendPort {why}");
            fields.error(Code::BackendAndFrontendPortsAreDifferent, "backendPort", message);
        }
        Some(Self {
            id,
            frontends,
            protocol: protocol?,
            frontend_port,
            backend_port,
            is_floating,
            idle,
            target,
        })
    }
}

impl OutboundRule {
    /// Whether it needs port blocks. It does nothing otherwise.
    pub(crate) fn has_ports(&self) -> bool {
        self.protocol.has_ports()
    }

    pub(super) fn read(id: Id, siblings: &Siblings<'_>, fields: &mut Fields<'_>) -> Option<Self> {
        let (frontends, idle) = (siblings.frontends(fields), Idle::read(fields));
        if siblings.frontends.iter().any(|it| frontends.contains(&it.id) && it.network().is_some()) {
            let message = "names a front end in a virtual network, whose address no packet can leave by";
            fields.error(Code::OutboundNatRulesAreNotSupported, FRONTENDS, message);
        }
        fields.require_content("backendAddressPool", Code::InvalidResourceReference);
        let pool = siblings.pool(fields);
        let protocol: Transport = fields.required("protocol", Code::InvalidParameterValue)?;
        if !protocol.has_ports() {
            let message = "has no ports to share, and is not enforced; give the NIC a publicIPAddress";
            fields.report(Severity::Unenforced, "protocol", message);
        }
        Some(Self { id, frontends, pool: pool?, protocol, idle })
    }
}
