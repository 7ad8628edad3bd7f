//! The explanation that a trace prints for each drop reason, with a remedy where there is one.

use southd_mux::DropReason as AtMux;
use southd_vswitch::DropReason::{self, *};

pub fn at_host(reason: DropReason) -> &'static str {
    match reason {
        Malformed => "its headers are short or inconsistent",
        NotIp => "it is VLAN-tagged, or is not ARP, IPv4 or IPv6",
        PortBlocked => "the port is absent or blocked",
        SourceMac => "its source MAC is not the NIC's; give the guest the NIC's privateMacAddress",
        SourceAddress => "its source address is not the NIC's, or may not come from outside",
        ForbiddenNd => "only a trusted port may send router advertisements and redirects",
        AclRule => "an ACL's rule denies it",
        AclDefault => "no rule allows it, and the ACL's default action is Deny",
        AclMissing => "an ACL is not whole in the kernel; `southd status` says why",
        FlowLimit => {
            "the NIC has no room for another flow; raise its portFlowLimit, its network's quota, or the agent's max-flows"
        }
        TooBig => "it is larger than the MTU; lower the guest's, or raise the uplink's",
        TtlExpired => "its TTL has run out; look for a loop in the route tables",
        NoRoute => {
            "nothing leads to that address; it needs a placed NIC, a peering, a gateway's route or SNAT"
        }
        NoNeighbour => "no placed NIC of the subnet has that address",
        NoService => "nothing answers that at the router's address, and no rule of a VIP there takes it",
        WrongAddress => "the NIC has neither that address, nor a rule for that VIP and port",
        UnknownNode => "its sender is no node of this node's goal; compare the provider addresses",
        Congestion => "the underlay marked it as congested, and its sender does not use ECN",
        FromHost => "the host itself may not send into a port",
        KernelError => "the kernel could not rewrite or tunnel it; `southd status` says what is missing",
        NoBackend => "the rule has no back end in rotation",
        NoTranslation => "it needs a NAT session, and cannot open one",
        NoPort => "each of its SNAT ports is in use for that destination; raise outboundPortsPerBackend",
        ArpGuard => "it claims an address that is not the NIC's",
        DhcpGuard => "only a trusted port may serve DHCP",
        StormLimit => "the NIC is past its stormLimit",
        ServiceLimit => "the NIC or its network asks DHCP or DNS too often",
        BlackHole => "its route has the next hop None",
        RouteMissing => {
            "a route table, a peer or a gateway that may decide its way is not in force; `southd status` says why"
        }
        NotFromPeer => "it is forwarded, and the peer's side of the peering has no allowForwardedTraffic",
        NotEncrypted => "the subnet is encrypted, and IPsec is not ready for it; `southd status` says why",
    }
}

pub fn at_mux(reason: AtMux) -> &'static str {
    match reason {
        AtMux::Malformed => at_host(Malformed),
        AtMux::NoService => "no rule of the VIP takes that protocol and port",
        AtMux::NoBackend => at_host(NoBackend),
        AtMux::LoneFragment => "it is a later fragment whose first has not come",
        AtMux::TooBig => "it would not fit the uplink's MTU in a tunnel",
        AtMux::SearchLimit => "its connection is unknown, and its network is past its rate of searches",
        AtMux::KernelError => at_host(KernelError),
    }
}
