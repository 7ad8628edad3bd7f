//! A load balancer's rules (sections 3.1.5.5.4 to 3.1.5.5.6): load-balancing rules, inbound NAT (DNAT) and outbound NAT
//! (SNAT).

use super::balancer_lists::{FRONTENDS, POOLS};
use super::frontend::Frontend;
use super::probe::Probe;
use crate::fields::{Fields, Scalar, word};
use crate::{ChildRef, Code, Id, Kind, ResourceRef, Severity, SubnetRef, limits};

/// The default idle timeout, in seconds.
const DEFAULT_IDLE_TIMEOUT: u16 = 240;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
pub enum Transport {
    Tcp,
    Udp,
    Gre,
    Esp,
    All,
    Sctp,
}

impl Scalar for Transport {
    fn parse(text: &str) -> Result<Self, String> {
        use Transport::*;
        word(
            text,
            &[
                ("TCP", Tcp),
                ("UDP", Udp),
                ("SCTP", Sctp),
                ("GRE", Gre),
                ("ESP", Esp),
                ("All", All),
                ("*", All),
            ],
        )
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
            Self::Sctp => Some(132),
            Self::All => None,
        }
    }

    fn has_ports(self) -> bool {
        !matches!(self, Self::Gre | Self::Esp)
    }

    /// Whether NAT can change its ports. It cannot change those of SCTP, whose checksum is a CRC.
    fn has_translatable_ports(self) -> bool {
        self.has_ports() && self != Self::Sctp
    }
}

/// The session affinity: which fields of a packet are hashed, with the VIP, to choose a back end.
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

/// The idle timeout of a rule's connections, and whether a TCP reset is sent when it expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Idle {
    pub seconds: u16,
    pub resets: bool,
}

impl Default for Idle {
    fn default() -> Self {
        Self { seconds: DEFAULT_IDLE_TIMEOUT, resets: false }
    }
}

impl Idle {
    fn read(fields: &mut Fields<'_>) -> Self {
        let minutes = idle_minutes(fields, Code::InvalidParameterValue).map(|minutes| minutes * 60);
        let seconds = fields.within("idleTimeoutInSeconds", 1..=21_600, Code::InvalidParameterValue);
        let seconds = seconds.or(minutes).unwrap_or(DEFAULT_IDLE_TIMEOUT);
        Self { seconds, resets: fields.flag("enableTcpReset") }
    }
}

/// Reads `idleTimeoutInMinutes`. The specification's tables begin at 4, but its examples use 1.
pub(super) fn idle_minutes(fields: &mut Fields<'_>, code: Code) -> Option<u16> {
    fields.within_or_unset("idleTimeoutInMinutes", 1..=30, code)
}

/// A load-balancing rule or an inbound NAT (DNAT) rule.
#[derive(Debug)]
pub struct InboundRule {
    pub id: Id,
    pub frontends: Vec<Id>,
    pub protocol: Transport,
    /// The VIP's port. Absent if the rule takes every port.
    pub frontend_port: Option<u16>,
    /// The back end's port. Absent if the port is not translated.
    pub backend_port: Option<u16>,
    /// Whether the back end gets packets with the VIP as their destination.
    pub is_floating: bool,
    /// Whether QUIC packets go to the back end whose server ID is in their connection ID.
    pub routes_quic: bool,
    pub idle: Idle,
    pub target: Target,
}

/// Where an inbound rule sends connections.
#[derive(Debug)]
pub enum Target {
    Pool {
        pool: Option<Id>,
        probe: Option<Id>,
        distribution: Distribution,
    },
    /// The one IP configuration that an inbound NAT rule names. An IP configuration that names the rule takes
    /// precedence.
    One(Option<ChildRef>),
}

/// An outbound NAT rule, which gives a pool or whole subnets SNAT through one or more VIPs.
#[derive(Debug)]
pub struct OutboundRule {
    pub id: Id,
    pub frontends: Vec<Id>,
    /// The pool. It means nothing if the rule has `subnets`.
    pub pool: Id,
    /// The subnets of virtual networks that it serves in place of a pool.
    pub subnets: Vec<SubnetRef>,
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
    /// Reads a reference to a child in `list`, and checks that this load balancer has that child.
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
    /// The IP protocols and ports that the rule listens on. `None` means any.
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
        let (wants_quic, rule) =
            (fields.flag("enableQuicRouting"), Self::read(id, target, siblings, fields)?);
        let has_udp = rule.listeners().any(|(protocol, _)| protocol == Transport::Udp.number());
        if wants_quic && !has_udp {
            fields.error(
                Code::InvalidParameterValue,
                "enableQuicRouting",
                "needs the protocol Udp, or All with a port",
            );
        }
        Some(Self { routes_quic: wants_quic && has_udp, ..rule })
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
        // The port is required, so that forgetting it does not open every port. To open them all, a user writes zero.
        if matches!(protocol, Some(Transport::Tcp | Transport::Udp | Transport::Sctp)) {
            fields.require("frontendPort", Code::PortValueIsOutOfRange);
        }
        let [frontend_port, backend_port] = ["frontendPort", "backendPort"].map(|name| {
            let port = fields.within_or_unset(name, 1..=u16::MAX, Code::PortValueIsOutOfRange);
            port.filter(|_| protocol.is_some_and(Transport::has_ports))
        });
        let backend_port = backend_port.filter(|port| Some(*port) != frontend_port);
        let is_for_every_port = !fields.has("frontendPort") || fields.is_zero("frontendPort");
        let untranslated = [
            (is_floating, "with enableFloatingIP"),
            (is_for_every_port, "in a rule for every port"),
            (protocol == Some(Transport::Sctp), "for SCTP"),
        ];
        if let Some((_, why)) =
            untranslated.into_iter().find(|(applies, _)| *applies && backend_port.is_some())
        {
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
            routes_quic: false,
            idle,
            target,
        })
    }
}

impl OutboundRule {
    /// The pool that it serves, unless it serves subnets.
    pub fn pool(&self) -> Option<&Id> {
        self.subnets.is_empty().then_some(&self.pool)
    }

    /// Whether the rule's protocol has ports. If not, the rule gets no SNAT port blocks and has no effect.
    pub(crate) fn has_ports(&self) -> bool {
        self.protocol.has_translatable_ports()
    }

    pub(super) fn read(id: Id, siblings: &Siblings<'_>, fields: &mut Fields<'_>) -> Option<Self> {
        let (frontends, idle) = (siblings.frontends(fields), Idle::read(fields));
        if siblings.frontends.iter().any(|it| frontends.contains(&it.id) && it.network().is_some()) {
            let message = "names a front end in a virtual network, whose address no packet can leave by";
            fields.error(Code::OutboundNatRulesAreNotSupported, FRONTENDS, message);
        }
        let mut subnets = fields
            .objects("subnets", limits::SNAT_SUBNETS, |fields| fields.subnet_target(Kind::VirtualNetworks));
        if subnets.is_empty() {
            fields.require_content("backendAddressPool", Code::InvalidResourceReference);
        }
        let pool = siblings.pool(fields);
        if pool.is_some() && !std::mem::take(&mut subnets).is_empty() {
            fields.error(
                Code::InvalidParameterValue,
                "subnets",
                "cannot be given together with a backendAddressPool",
            );
        }
        let pool = pool.or_else(|| subnets.first().map(|subnet| subnet.id.clone()));
        let protocol: Transport = fields.required("protocol", Code::InvalidParameterValue)?;
        if !protocol.has_translatable_ports() {
            let message =
                "has no ports that NAT can share, and is not enforced; give the NIC a publicIPAddress";
            fields.report(Severity::Unenforced, "protocol", message);
        }
        Some(Self { id, frontends, pool: pool?, subnets, protocol, idle })
    }
}
