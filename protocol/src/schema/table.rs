//! The form of each property. One that is not listed is stored as it was written.

use super::form::Form::{self, *};
use super::form::Properties;
use crate::Kind;

pub(super) fn properties(kind: Kind) -> Properties {
    match kind {
        Kind::AccessControlLists => &[
            ("aclRules", List(&Child(ACL_RULE))),
            ("inboundDefaultAction", DEFAULT_ACTION),
            ("logDefaultDenials", Boolean),
            ("outboundDefaultAction", DEFAULT_ACTION),
        ],
        Kind::ApplicationGateways => APPLICATION_GATEWAY,
        Kind::AuditingSettings => &[("encryptionCredential", Reference)],
        Kind::Credentials => &[],
        Kind::GatewayPools => &[
            ("gatewayCapacityKiloBitsPerSecond", Number),
            ("redundantGatewayCount", Number),
            ("greVipSubnets", OptionalList(&Reference)),
            ("publicIPAddresses", OptionalList(&Reference)),
            ("ipConfiguration", Object(&[("greVipSubnets", REFERENCES), ("publicIPAddresses", REFERENCES)])),
            ("type", Word(&["All", "s2sIPsec", "s2sGre", "forwarding", "IKEv2", "GRE"])),
        ],
        Kind::Gateways => &[
            ("bgpConfig", Object(&[("bgpPeer", List(&Object(GATEWAY_PEER))), ("extASNumber", Text)])),
            ("connections", CONNECTIONS),
            ("externalIPAddress", LINK_ADDRESSES),
            ("pool", Reference),
            ("server", Reference),
            ("virtualServer", Reference),
        ],
        Kind::IDnsServer => &[("connections", CONNECTIONS)],
        Kind::LoadBalancerManager => &[("outboundNatIPExemptions", TEXTS), ("vipIpPools", REFERENCES)],
        Kind::LoadBalancerMuxes => &[
            ("connections", CONNECTIONS),
            ("localIPAddresses", OptionalList(&Text)),
            ("server", Reference),
            (
                "routerConfiguration",
                Object(&[("localASN", AsNumber), ("peerRouterConfigurations", List(&Object(MUX_PEER)))]),
            ),
            ("virtualServer", Reference),
        ],
        Kind::LoadBalancers => &[
            ("applicationGateway", Reference),
            ("backendAddressPools", List(&Child(&[]))),
            ("frontendIPConfigurations", List(&Child(FRONTEND))),
            ("inboundNatRules", List(&Child(INBOUND_NAT_RULE))),
            ("loadBalancingRules", List(&Child(BALANCING_RULE))),
            ("maxOutboundPortBlocks", Number),
            ("outboundNatRules", List(&Child(OUTBOUND_NAT_RULE))),
            ("outboundPortBlockSize", Number),
            ("outboundPortsPerBackend", Number),
            ("probes", List(&Child(PROBE))),
        ],
        Kind::LogicalNetworks => &[
            ("networkVirtualizationEnabled", Switch("True", "False")),
            ("subnets", List(&Child(LOGICAL_SUBNET))),
        ],
        Kind::MacPools => &[],
        Kind::NetworkInterfaces => &[
            ("allowedAddressPairs", OptionalList(&Object(&[("macAddress", Text)]))),
            ("applicationGateway", Reference),
            ("dhcpOptions", Object(DHCP_OPTIONS)),
            ("dnsSettings", Object(&[("dnsServers", TEXTS)])),
            ("internalDnsNameLabel", Text),
            ("privateMacAddress", Text),
            ("ipConfigurations", List(&Child(IP_CONFIGURATION))),
            ("isHostVirtualNetworkInterface", Boolean),
            ("isMultitenantStack", Boolean),
            ("isPrimary", Boolean),
            ("portSettings", Object(PORT_SETTINGS)),
            ("privateMacAllocationMethod", ALLOCATION),
            ("securityTags", OptionalList(&Reference)),
            ("server", Reference),
        ],
        Kind::PublicIpAddresses => &[
            ("bgpAdvertisement", ADVERTISEMENT),
            ("idleTimeoutInMinutes", Number),
            ("publicIPAddressVersion", Word(&["IPv4", "IPv6"])),
            ("publicIPAllocationMethod", ALLOCATION),
        ],
        Kind::RouteTables => &[(
            "routes",
            List(&Child(&[
                ("nextHopIpAddresses", OptionalList(&Text)),
                (
                    "nextHopType",
                    Word(&["VirtualAppliance", "VnetLocal", "VirtualNetworkGateway", "Internet", "None"]),
                ),
            ])),
        )],
        Kind::SecurityTags => &[("accessControlList", Reference), ("addressPrefixes", OptionalList(&Text))],
        Kind::Servers => &[
            ("auditingEnabled", OptionalList(&Word(&["Disabled", "Firewall"]))),
            ("connections", CONNECTIONS),
            ("networkInterfaces", List(&Child(SERVER_INTERFACE))),
            ("rackSlot", Text),
            ("serial", Text),
        ],
        Kind::ServiceInsertions => &[
            ("priority", Number),
            ("rules", OptionalList(&Child(MIRROR_RULE))),
            ("serviceInsertionElements", List(&Child(&[("networkInterface", Reference), ("order", Number)]))),
            ("serviceInsertionRules", List(&Child(MIRROR_RULE))),
            ("type", Word(&["PortMirror"])),
        ],
        Kind::VirtualGateways => &[
            ("bgpRouters", List(&Child(BGP_ROUTER))),
            ("gatewayIPAddresses", OptionalList(&Text)),
            ("gatewayPools", REFERENCES),
            ("gatewaySubnets", REFERENCES),
            ("networkConnections", List(&Child(CONNECTION))),
            ("policyMaps", List(&Child(&[("policyMapEntryList", List(&Object(POLICY_ENTRY)))]))),
        ],
        Kind::VirtualNetworkManager => &[
            ("defaultQuotas", Map(&Number)),
            ("distributedRouterState", ENABLED),
            ("networkVirtualizationProtocol", Word(&["VXLAN|Default", "NVGRE"])),
            ("virtualSubnetIdRange", Object(&[("endId", Number), ("startId", Number)])),
        ],
        Kind::VirtualNetworks => &[
            ("addressSpace", Object(&[("addressPrefixes", TEXTS)])),
            ("dhcpOptions", Object(DHCP_OPTIONS)),
            ("edgeAccessControlList", Reference),
            ("enableSnatOnHost", Boolean),
            ("encryptionCredential", Reference),
            ("logicalNetwork", Reference),
            ("quotas", Map(&Number)),
            ("subnets", List(&Child(VIRTUAL_SUBNET))),
            ("virtualNetworkPeerings", List(&Child(PEERING))),
        ],
        Kind::VirtualServers => &[
            ("connections", CONNECTIONS),
            ("markServerReadOnly", Boolean),
            ("server", Reference),
            ("vmGuid", Text),
        ],
        Kind::VirtualSwitchManager => &[
            ("portDefaultState", Word(&["default", "BlockTraffic", "AllowTraffic"])),
            ("qosSettings", Object(SWITCH_QOS)),
        ],
    }
}

const TEXTS: Form = List(&Text);
const REFERENCES: Form = List(&Reference);
const ENABLED: Form = Switch("Enabled", "Disabled");
const ALLOCATION: Form = Word(&["Static", "Dynamic", "Unmanaged"]);
const DEFAULT_ACTION: Form = Word(&["Permit|Allow", "Deny"]);
const TRANSPORT: Form = Word(&["All|*", "Tcp", "Udp", "SCTP", "GRE", "ESP"]);
const LINK_ADDRESSES: Form = List(&Object(&[("prefixLength", Number)]));
const CONNECTIONS: Form =
    List(&Object(&[("credential", Reference), ("managementAddresses", TEXTS), ("port", Text)]));

/// `priority` is a number. The specification calls it numeric, though its schema and examples have text.
const ACL_RULE: Properties = &[
    ("action", Word(&["Allow|Permit", "Deny"])),
    ("description", Text),
    ("destinationAddressPrefixes", OptionalList(&Text)),
    ("destinationPortRange", Text),
    ("destinationPortRanges", OptionalList(&Text)),
    ("destinationSecurityTags", OptionalList(&Reference)),
    ("icmpCode", Number),
    ("icmpType", Number),
    ("logging", ENABLED),
    ("priority", Number),
    ("protocol", Word(&["All|*", "TCP", "UDP", "ICMPv4|ICMP", "ICMPv6", "SCTP", "GRE", "ESP", "AH", "VRRP"])),
    ("sourceAddressPrefixes", OptionalList(&Text)),
    ("sourcePortRange", Text),
    ("sourcePortRanges", OptionalList(&Text)),
    ("sourceSecurityTags", OptionalList(&Reference)),
    ("type", Word(&["Inbound", "Outbound"])),
];

const ADVERTISEMENT: Form =
    Object(&[("communities", OptionalList(&Text)), ("med", Number), ("withdrawWhenUnhealthy", Boolean)]);

const FRONTEND: Properties = &[
    ("bgpAdvertisement", ADVERTISEMENT),
    ("privateIPAllocationMethod", ALLOCATION),
    ("publicIPAddress", Reference),
    ("subnet", Reference),
];

const APPLICATION_GATEWAY: Properties = {
    const PROTOCOL: (&str, Form) = ("protocol", Word(&["Http", "Https", "Tcp", "Tls"]));
    const LISTENER: Form = OptionalList(&Child(&[
        ("frontendIPConfiguration", Reference),
        ("frontendPort", Reference),
        ("hostName", Text),
        ("hostNames", OptionalList(&Text)),
        PROTOCOL,
        ("sslCertificate", Reference),
    ]));
    const ROOTS: (&str, Form) = ("trustedRootCertificates", OptionalList(&Reference));
    const TCP_SETTINGS: Properties =
        &[("hostName", Text), ("port", Number), ("probe", Reference), PROTOCOL, ROOTS, ("timeout", Number)];
    const HTTP_SETTINGS: Properties = &[
        ("affinityCookieName", Text),
        ("cookieBasedAffinity", ENABLED),
        ("hostName", Text),
        ("port", Number),
        ("probe", Reference),
        PROTOCOL,
        ("requestTimeout", Number),
        ROOTS,
    ];
    const POOL: (&str, Form) = ("backendAddressPool", Reference);
    const SETTINGS: (&str, Form) = ("backendHttpSettings", Reference);
    const TO_OTHER: (&str, Form) = ("redirectConfiguration", Reference);
    const HTTP_RULE: Properties =
        &[POOL, SETTINGS, TO_OTHER, ("httpListener", Reference), ("urlPathMap", Reference)];
    const TCP_RULE: Properties = &[POOL, ("backendSettings", Reference), ("listener", Reference)];
    const HEALTH_PROBE: Properties = &[
        ("host", Text),
        ("interval", Number),
        ("match", Object(&[("statusCodes", TEXTS)])),
        ("path", Text),
        ("port", Number),
        PROTOCOL,
        ("timeout", Number),
        ("unhealthyThreshold", Number),
    ];
    const PATH_MAP: Properties = &[
        ("defaultBackendAddressPool", Reference),
        ("defaultBackendHttpSettings", Reference),
        ("defaultRedirectConfiguration", Reference),
        ("pathRules", OptionalList(&Child(&[POOL, SETTINGS, TO_OTHER, ("paths", TEXTS)]))),
    ];
    const REDIRECT: Properties = &[
        ("redirectType", Word(&["Permanent", "Found", "SeeOther", "Temporary"])),
        ("targetListener", Reference),
    ];
    const ERROR_PAGE: Properties =
        &[("page", Text), ("statusCode", Word(&["HttpStatus502", "HttpStatus503", "HttpStatus504"]))];
    &[
        (
            "backendAddressPools",
            List(&Child(&[("backendAddresses", OptionalList(&Object(&[("weight", Number)])))])),
        ),
        ("backendHttpSettingsCollection", OptionalList(&Child(HTTP_SETTINGS))),
        ("backendSettingsCollection", OptionalList(&Child(TCP_SETTINGS))),
        ("customErrorConfigurations", OptionalList(&Object(ERROR_PAGE))),
        ("enableAccessLog", Boolean),
        ("enableHttp2", Boolean),
        ("frontendIPConfigurations", List(&Child(FRONTEND))),
        ("frontendPorts", List(&Child(&[("port", Number)]))),
        ("gatewayIPConfigurations", List(&Child(&[("subnet", Reference)]))),
        ("gatewayPools", OptionalList(&Reference)),
        ("gateways", OptionalList(&Reference)),
        ("httpListeners", LISTENER),
        ("listeners", LISTENER),
        ("probes", OptionalList(&Child(HEALTH_PROBE))),
        ("redirectConfigurations", OptionalList(&Child(REDIRECT))),
        ("requestRoutingRules", OptionalList(&Child(HTTP_RULE))),
        ("routingRules", OptionalList(&Child(TCP_RULE))),
        ("securityTags", OptionalList(&Reference)),
        ("sku", Object(&[("capacity", Number)])),
        ("sslCertificates", OptionalList(&Child(&[]))),
        ("trustedRootCertificates", OptionalList(&Child(&[]))),
        ("urlPathMaps", OptionalList(&Child(PATH_MAP))),
    ]
};

const BALANCING_RULE: Properties = &[
    ("enableQuicRouting", Boolean),
    ("backendAddressPool", Reference),
    ("probe", Reference),
    ("backendPort", Number),
    ("frontendPort", Number),
    ("enableFloatingIP", Boolean),
    ("idleTimeoutInMinutes", Number),
    ("idleTimeoutInSeconds", Number),
    ("enableTcpReset", Boolean),
    ("frontendIPConfigurations", REFERENCES),
    ("protocol", TRANSPORT),
    ("loadDistribution", Word(&["Default", "SourceIP", "SourceIPProtocol"])),
];

const INBOUND_NAT_RULE: Properties = &[
    ("backendIPConfiguration", Reference),
    ("backendPort", Number),
    ("frontendPort", Number),
    ("enableFloatingIP", Boolean),
    ("idleTimeoutInMinutes", Number),
    ("idleTimeoutInSeconds", Number),
    ("enableTcpReset", Boolean),
    ("frontendIPConfigurations", REFERENCES),
    ("protocol", TRANSPORT),
];

const OUTBOUND_NAT_RULE: Properties = &[
    ("subnets", OptionalList(&Reference)),
    ("backendAddressPool", Reference),
    ("idleTimeoutInMinutes", Number),
    ("idleTimeoutInSeconds", Number),
    ("enableTcpReset", Boolean),
    ("frontendIPConfigurations", REFERENCES),
    ("protocol", TRANSPORT),
];

const PROBE: Properties = &[
    ("intervalInSeconds", Number),
    ("numberOfProbes", Number),
    ("port", Number),
    ("protocol", Word(&["Tcp", "Http", "Https"])),
    ("expectedStatus", OptionalList(&Text)),
];

const LOGICAL_SUBNET: Properties = &[
    ("defaultGateways", TEXTS),
    ("dhcpOptions", Object(DHCP_OPTIONS)),
    ("dnsServers", TEXTS),
    ("ipPools", List(&Child(&[]))),
    ("routes", List(&Child(&[]))),
    ("isPublic", Boolean),
    ("vlanID", Text),
];

const DHCP_OPTIONS: Properties = &[
    ("dnsServers", TEXTS),
    ("enabled", Boolean),
    ("ntpServers", OptionalList(&Text)),
    (
        "options",
        OptionalList(&Object(&[
            ("code", Number),
            ("ipVersion", Word(&["IPv4", "IPv6"])),
            ("value", Text),
            ("valueType", Word(&["Text", "Hex", "Addresses"])),
        ])),
    ),
    ("relayServers", OptionalList(&Text)),
    ("routes", OptionalList(&Object(&[]))),
];

const IP_CONFIGURATION: Properties = &[
    ("accessControlList", Reference),
    ("publicIPAddress", Reference),
    ("serviceInsertion", Reference),
    ("subnet", Reference),
    ("isPrimary", Boolean),
    ("loadBalancerBackendAddressPool", OptionalList(&Reference)),
    ("loadBalancerBackendAddressPools", REFERENCES),
    ("loadBalancerInboundNatRules", REFERENCES),
    ("applicationGatewayBackendAddressPools", OptionalList(&Reference)),
    ("loadBalancerWeight", Number),
    ("quicServerId", Number),
    (
        "outboundPortBlocks",
        OptionalList(&Object(&[("firstPort", Number), ("frontendIPConfiguration", Reference)])),
    ),
    ("privateIPAllocationMethod", ALLOCATION),
];

const PORT_SETTINGS: Properties = &[
    ("arpGuard", ENABLED),
    ("arpGuardEnabled", ENABLED),
    ("dhcpGuard", ENABLED),
    ("dhcpGuardEnabled", ENABLED),
    ("macSpoofing", ENABLED),
    ("macSpoofingEnabled", ENABLED),
    ("iovInterruptModeration", Word(&["On", "Off", "Default", "Adaptive", "Low", "Medium", "High"])),
    ("iovQueuePairsRequested", Number),
    ("iovWeight", Number),
    ("portFlowLimit", Number),
    ("stormLimit", Number),
    ("vmqWeight", Number),
    (
        "qosSettings",
        Object(&[
            ("dscp", Number),
            ("enableHardwareLimits", Boolean),
            ("inboundMaximumMbps", Number),
            ("outboundMaximumMbps", Number),
            ("outboundReservedValue", Number),
        ]),
    ),
];

const SERVER_INTERFACE: Properties = &[
    ("interfaceIndex", Text),
    ("interfaceSpeed", Text),
    (
        "ipConfiguration",
        List(&Object(&[("isDhcpEnabled", Switch("true", "false")), ("networkPrefix", Text)])),
    ),
    ("isBMC", Switch("true", "false")),
    ("logicalSubnets", REFERENCES),
    ("vlanIds", TEXTS),
];

const MIRROR_RULE: Properties = &[
    ("destinationPortEnd", Number),
    ("destinationPortRangeEnd", Number),
    ("destinationPortRangeStart", Number),
    ("destinationPortStart", Number),
    ("sourcePortEnd", Number),
    ("sourcePortRangeEnd", Number),
    ("sourcePortRangeStart", Number),
    ("sourcePortStart", Number),
    ("destinationSubnets", TEXTS),
    ("sourceSubnets", TEXTS),
    ("protocol", Word(&["All|*", "Tcp", "Udp", "ICMPv4", "ICMPv6"])),
];

const MAIN_MODE: Properties = &[
    ("diffieHellmanGroup", Word(&["Group1", "Group2", "Group14", "Group24", "ECP256", "ECP384"])),
    ("encryptionAlgorithm", Word(&["DES", "DES3", "AES128", "AES192", "AES256"])),
    ("integrityAlgorithm", Word(&["MD5", "SHA1|SHA196", "SHA256", "SHA384"])),
    ("saLifeTimeKiloBytes", Number),
    ("saLifeTimeSeconds", Number),
];

const QUICK_MODE: Properties = &[
    (
        "authenticationTransformationConstant",
        Word(&["None", "MD596", "SHA196", "SHA256128|SHA256", "GCMAES128", "GCMAES192", "GCMAES256"]),
    ),
    (
        "cipherTransformationConstant",
        Word(&[
            "None",
            "DES|CBCDES",
            "DES3|CBCDES3",
            "AES128|AES128CBC",
            "AES192|AES192CBC",
            "AES256|AES256CBC",
            "GCMAES128",
            "GCMAES192",
            "GCMAES256",
        ]),
    ),
    (
        "perfectForwardSecrecy",
        Word(&["None", "PFS1", "PFS2", "PFS2048|PFS14", "PFS24", "PFSMM", "ECP256", "ECP384"]),
    ),
    ("idleDisconnectSeconds", Number),
    ("saLifeTimeKiloBytes", Number),
    ("saLifeTimeSeconds", Number),
];

const SELECTOR: Properties =
    &[("portEnd", Number), ("portStart", Number), ("protocolId", Number), ("tsPayloadId", Number)];

const IPSEC: Properties = &[
    ("authenticationMethod", Word(&["PSK"])),
    ("localVpnTrafficSelector", List(&Object(SELECTOR))),
    ("remoteVpnTrafficSelector", List(&Object(SELECTOR))),
    ("mainMode", Object(MAIN_MODE)),
    ("quickMode", Object(QUICK_MODE)),
];

const CONNECTION: Properties = &[
    ("connectionStatus", ENABLED),
    ("connectionType", Word(&["IPSec", "GRE", "L3|Forwarding"])),
    ("gateway", Reference),
    ("greConfiguration", Object(&[("greKey", Text)])),
    ("inboundKiloBitsPerSecond", Number),
    ("outboundKiloBitsPerSecond", Number),
    ("ipAddresses", LINK_ADDRESSES),
    ("ipSecConfiguration", Object(IPSEC)),
    ("l3Configuration", Object(&[("vlanSubnet", Reference)])),
    ("peerIPAddresses", TEXTS),
    ("routes", List(&Object(&[("metric", Number)]))),
];

const TENANT_PEER: Properties = &[
    ("asNumber", Text),
    ("extAsNumber", Text),
    ("isGenerated", Boolean),
    ("policyMapIn", Reference),
    ("policyMapOut", Reference),
    ("bfdIntervalInMilliseconds", Number),
    ("bfdMultiplier", Number),
    ("holdTimeInSeconds", Number),
    ("maxAllowedPrefix", Number),
    ("restartTimeInSeconds", Number),
    ("enableBfd", Boolean),
    ("passive", Boolean),
];

const BGP_ROUTER: Properties = &[
    ("bgpPeers", List(&Child(TENANT_PEER))),
    ("extAsNumber", Text),
    ("isEnabled", Boolean),
    ("isGenerated", Boolean),
    ("requireIgpSync", Boolean),
    ("routerIP", TEXTS),
];

const POLICY_ENTRY: Properties = &[
    ("action", Word(&["Allow", "Deny", "ModifyAttribute", "Permit"])),
    ("matchCriteria", List(&Object(&[("value", TEXTS)]))),
    ("setActions", List(&Object(&[("value", TEXTS)]))),
];

const PEERING: Properties = &[
    ("allowForwardedTraffic", Boolean),
    ("allowGatewayTransit", Boolean),
    ("allowVirtualNetworkAccess", Boolean),
    ("useRemoteGateways", Boolean),
    ("remoteVirtualNetwork", Reference),
];

const VIRTUAL_SUBNET: Properties = &[
    ("accessControlList", Reference),
    ("defaultGateways", OptionalList(&Text)),
    ("dhcpOptions", Object(DHCP_OPTIONS)),
    ("dualStackSubnet", Reference),
    ("ipv6AddressMode", Word(&["Stateful", "Stateless", "Slaac"])),
    ("routeTable", Reference),
    ("serviceInsertion", Reference),
    ("encryptionEnabled", Boolean),
    ("virtualSubnetId", Text),
];

const SWITCH_QOS: Properties = &[
    ("defaultReservation", Number),
    ("linkSpeedPercentage", Number),
    ("enableHardwareLimits", Boolean),
    ("enableHardwareReservation", Boolean),
    ("enableHardwareReservations", Boolean),
    ("enableSoftwareReservations", Boolean),
    ("enableSoftwareRevervation", Boolean),
    ("reservationMode", Word(&["Absolute|Default", "Weight"])),
];

const GATEWAY_PEER: Properties = &[
    ("peerExtAsNumber", Text),
    ("bfdIntervalInMilliseconds", Number),
    ("bfdMultiplier", Number),
    ("holdTimeInSeconds", Number),
    ("maxAllowedPrefix", Number),
    ("restartTimeInSeconds", Number),
    ("enableBfd", Boolean),
    ("passive", Boolean),
];

const MUX_PEER: Properties = &[
    ("peerASN", AsNumber),
    ("bfdIntervalInMilliseconds", Number),
    ("bfdMultiplier", Number),
    ("holdTimeInSeconds", Number),
    ("maxAllowedPrefix", Number),
    ("restartTimeInSeconds", Number),
    ("enableBfd", Boolean),
    ("passive", Boolean),
];
