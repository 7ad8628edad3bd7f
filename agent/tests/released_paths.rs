//! Every public path of release 0.1.0 still names something. This file compiles only while that holds.
//!
//! It covers the crates that the agent depends on, and the lab. The controller's crate had no library.

#![allow(deprecated, unused_imports)]

use southd::main as _;
use southd::plan::effective::{EffectiveRoute as _, Origin as _, of_network as _};
use southd::plan::tenant::{ConnectionPlan as _, Down as _, Outside as _, Routing as _, TenantPlan as _};
use southd::plan::{
    Encryption as _, Facts as _, HostPlan as _, Leg as _, LocalNic as _, MuxPlan as _, News as _,
    PORT_ALIAS as _, PortFacts as _, Ports as _, Summary as _, Uplink as _, addresses_of as _,
    backend_id as _, hit_counter_names as _,
};

use southd_channel::{
    Error as _, Identity as _, Manual as _, Metrics as _, Monitor as _, Out as _, Output as _, Page as _,
    REVOKED_FILE as _, Reader as _, Revoked as _, Serial as _, StatusFlags as _, Supervisor as _,
    TlsDir as _, Validity as _, await_settled as _, explain as _, parse as _, seconds as _, send as _,
    start_log as _,
};

use southd_protocol::channel::{
    Down as _, Facts as _, Handover as _, KEEP_ALIVE as _, Position as _, SILENCE as _, Up as _,
    VERSION as _, line as _, schema as _,
};
use southd_protocol::counters::{
    Context as _, Counter as _, Counts as _, NIC_COUNTERS as _, VIP_COUNTERS as _, describe as _,
    is_level as _, of_frontend as _,
};
use southd_protocol::diagnosis::{
    Answer as _, End as _, Hop as _, Inquiry as _, Onward as _, Packet as _, Protocol as _, Stage as _,
    StageKind as _, Trace as _, Verdict as _, protocol_name as _,
};
use southd_protocol::edit::{Difference as _, differences as _, member as _, merge as _};
use southd_protocol::egress::{Egress as _, Meter as _, Meters as _};
use southd_protocol::goal::{
    Applied as _, Backend as _, Changed as _, Derived as _, Goal as _, Ledger as _, Load as _, Offer as _,
    Outlet as _, Peer as _, PeeringState as _, Service as _, Usage as _, Vip as _, allocate as _,
    placed_on as _,
};
use southd_protocol::health::{Check as _, Condition as _, Health as _, HostHealth as _, Verdict as _};
use southd_protocol::limits::{
    ACL_RULES as _, BALANCER_CHILDREN as _, BGP_PEERS as _, CONNECTIONS as _, DNS_SERVERS as _,
    ENDPOINTS as _, FILE_BYTES as _, FINDINGS as _, FRONTENDS as _, HANDSHAKES as _, HEALTH_BYTES as _,
    HELD_ROUTES as _, ID_BYTES as _, IP_CONFIGURATIONS as _, LEARNED_ROUTES as _, LINK_ADDRESSES as _,
    MEMBERSHIPS as _, MESSAGE_BYTES as _, MESSAGE_VALUES as _, MIRROR_PREFIXES as _, MIRROR_RULES as _,
    NESTING as _, PEERINGS as _, POLICY_ENTRIES as _, POLICY_MAPS as _, POLICY_VALUES as _,
    POOL_ADDRESSES as _, PROBLEMS as _, REPORT_BYTES as _, RESOURCE_BYTES as _, RESOURCES as _, ROUTES as _,
    SECRET_BYTES as _, SELECTORS as _, SUBNETS as _, TRANSACTION_BYTES as _, VALUES as _,
};
use southd_protocol::links::Users as _;
use southd_protocol::read::survey::{Effect as _, properties as _, tables as _};
use southd_protocol::read::{
    Entry as _, Invalid as _, Reading as _, bytes as _, file as _, json as _, list_files as _, named as _,
    paths as _, resource as _, watched_file as _,
};
use southd_protocol::resources::acl::{
    Acl as _, Action as _, Addresses as _, Direction as _, PortRange as _, Protocol as _, Rule as _,
};
use southd_protocol::resources::auditing::Auditing as _;
use southd_protocol::resources::balancing_rule::{
    Distribution as _, Idle as _, InboundRule as _, OutboundRule as _, Target as _, Transport as _,
};
use southd_protocol::resources::bgp_peer::{Asn as _, Bfd as _, Peer as _, Secret as _};
use southd_protocol::resources::connection::{
    CONNECTIONS as _, Carrier as _, Connection as _, ConnectionType as _, Ends as _, LEARNED as _,
    StaticRoute as _,
};
use southd_protocol::resources::credential::Credential as _;
use southd_protocol::resources::dns::{DnsServer as _, is_label as _};
use southd_protocol::resources::gateway::{Gateway as _, GatewayPool as _};
use southd_protocol::resources::ipsec::{Ipsec as _, Mode as _, Selector as _};
use southd_protocol::resources::load_balancer::{Frontend as _, FrontendAddress as _, LoadBalancer as _};
use southd_protocol::resources::logical_network::{LogicalNetwork as _, LogicalSubnet as _};
use southd_protocol::resources::mac_pool::MacPool as _;
use southd_protocol::resources::managers::{
    BalancerManager as _, NetworkManager as _, PortDefault as _, ReservationMode as _, Reservations as _,
    SwitchManager as _,
};
use southd_protocol::resources::mirror::{Mirror as _, MirrorRule as _};
use southd_protocol::resources::mux::Mux as _;
use southd_protocol::resources::network_interface::{
    Allocation as _, IpConfiguration as _, Nic as _, Options as _, PortBlock as _,
};
use southd_protocol::resources::peering::{PEERINGS as _, Peering as _};
use southd_protocol::resources::policy_map::{Change as _, Criterion as _, Entry as _, PolicyMap as _};
use southd_protocol::resources::port_settings::PortSettings as _;
use southd_protocol::resources::probe::Probe as _;
use southd_protocol::resources::public_ip::{PublicIp as _, is_routable as _};
use southd_protocol::resources::route_table::{NextHop as _, Route as _, RouteTable as _};
use southd_protocol::resources::server::Server as _;
use southd_protocol::resources::virtual_gateway::{
    BgpRouter as _, PEERS as _, ROUTERS as _, TenantPeer as _, VirtualGateway as _,
};
use southd_protocol::resources::virtual_network::{Subnet as _, VirtualNetwork as _};
use southd_protocol::resources::{
    Acl as _, Auditing as _, BalancerManager as _, Credential as _, DnsServer as _, Gateway as _,
    GatewayPool as _, LoadBalancer as _, LogicalNetwork as _, MacPool as _, Mirror as _, Mux as _,
    NetworkManager as _, Nic as _, Probe as _, PublicIp as _, RouteTable as _, Server as _,
    SwitchManager as _, Typed as _, VirtualGateway as _, VirtualNetwork as _,
};
use southd_protocol::secrets::{carry_over as _, may_hold as _, redact as _, redact_lookalikes as _};
use southd_protocol::size::{batches as _, bytes as _, has_more_values as _};
use southd_protocol::status::{
    ConfigurationState as _, Detail as _, Finding as _, Observed as _, Report as _, ResourceReport as _,
    StateCode as _, Status as _, now as _, time as _,
};
use southd_protocol::tenant_state::{
    ConnectionState as _, ConnectionStatistics as _, Connectivity as _, LearnedRoute as _,
    LearnedRoutes as _, MessageStatistics as _, PeerState as _, PeerStatistics as _, RouteStatistics as _,
    TenantState as _, up_time as _,
};
use southd_protocol::text::{OneLine as _, counted as _, quoted as _};
use southd_protocol::tree::{Address as _, Location as _, id_of as _, items as _};
use southd_protocol::vip_state::{Assessment as _, DipEndpointState as _, VipEndpointState as _};
use southd_protocol::{
    ChildRef as _, Code as _, Document as _, Id as _, Json as _, Kind as _, Mac as _, PoolRef as _,
    Problem as _, ReferenceError as _, ResourceRef as _, Severity as _, SubnetRef as _, Vni as _,
};

use southd_lab::faults::{
    CONTROL as _, Damage as _, FAILOVER as _, Fault as _, MACHINE as _, PROCESS as _, Trial as _,
    VARIANT as _,
};
use southd_lab::fuzz::{
    Frames as _, MARKER as _, Mutator as _, Rng as _, goal as _, mutate as _, pick as _, random as _,
    rounds as _,
};
use southd_lab::goal::{Goal as _, link as _, rule as _};
use southd_lab::model::{Model as _, VOLATILE as _};
use southd_lab::{
    Answer as _, Api as _, Attachment as _, BRANCH as _, BgpRouter as _, CLIENT as _, CLOSED as _,
    Caller as _, Capture as _, Cloud as _, Controller as _, Daemon as _, Echo as _, Etcd as _, Frame as _,
    Frontier as _, GATEWAY_ASN as _, GLANCE as _, Goal as _, Greeting as _, Host as _, Impostor as _,
    Lab as _, MUX_ASN as _, Machine as _, Namespace as _, Neighbor as _, Numbered as _, OPEN as _,
    Outcome as _, PATIENCE as _, Process as _, Puppet as _, ROUTER_ASN as _, Region as _, SITE_ASN as _,
    Site as _, Source as _, Status as _, Strongswan as _, TENANT_ASN as _, Tapped as _, VIP as _, Vm as _,
    Wiretap as _, at as _, binary as _, enter as _, eventually as _, example as _, guest_kernel as _,
    join_datagrams as _, receive as _, samples as _, source as _,
};

use southd_balancer::{
    Affinity as _, Backend as _, Balancer as _, Connection as _, Group as _, Groups as _, Service as _,
    Target as _, is_only_read as _, seed as _, visit as _,
};

use southd_bgp::{
    BfdConfig as _, BfdState as _, Change as _, Criterion as _, Desired as _, Messages as _, Password as _,
    PeerConfig as _, PeerSummary as _, Policy as _, Prefixes as _, Route as _, Rule as _, Speaker as _,
    State as _, Statistics as _, Summary as _,
};

use southd_border::Border as _;

use southd_bpf::{
    Audit as _, Blueprint as _, EDITIONS as _, Error as _, Map as _, Object as _, Outcomes as _, Pin as _,
    Predecessors as _, Program as _, Reconcile as _, Ring as _, Row as _, Spec as _, Table as _, Twin as _,
    Writes as _, alike as _, fingerprint as _, flush as _, from_ip as _, include_bytes_aligned as _,
    is_named as _, now as _, parts as _, row as _, to_ip as _, unpin_all as _,
};

use southd_drops::{Dropped as _, Drops as _};

use southd_ipsec::{
    Auth as _, Charon as _, Desired as _, Error as _, Reason as _, Secret as _, Selector as _, State as _,
    Summary as _, Tunnel as _, remove_all as _,
};

use southd_kernel::{
    Annex as _, CLASSES as _, CONTAINER_PREFIX as _, Class as _, Container as _, Desired as _, Device as _,
    Enclave as _, Enclaves as _, Error as _, Faults as _, Guest as _, Hooks as _, INSIDE as _, Kernel as _,
    Link as _, LinkKind as _, Mounts as _, Namespace as _, Outcomes as _, PORT_PREFIX as _, Path as _,
    Program as _, Reading as _, Route as _, SEAL_ID as _, SEAL_MARK as _, SEAL_NAME as _, SERVICE_NAME as _,
    SHAPER_NAMES as _, Seal as _, Shape as _, TUNNEL_NAME as _, Traffic as _, VXLAN_PORT as _,
    WAY_PREFIX as _, Way as _, Xdp as _, XdpMode as _, class_id as _, delete_port as _, find_port as _,
    is_named as _, is_own_link as _, make_tap as _, raise_port as _, set_alias as _, unknown_kinds as _,
};

use southd_mux::{
    Block as _, DropReason as _, Hook as _, Machine as _, Mux as _, Passage as _, Rehearsal as _,
    Tables as _, Traffic as _, Verdict as _, Vips as _, is_own_xdp as _,
};

use southd_services::{
    ADVERTISEMENT_INTERVAL as _, Directory as _, Lease as _, Lease4 as _, Lease6 as _, Resolver as _,
    Zone as _,
};

use southd_vswitch::{
    ALIASES as _, Address as _, AddressSet as _, Collector as _, Crossing as _, DEFAULT_MAX_FLOWS as _,
    DropReason as _, Entrance as _, Error as _, Fate as _, Filter as _, FilterId as _, Flow as _,
    FlowEnds as _, Guards as _, Hook as _, Host as _, Idle as _, Inbound as _, Listener as _, Local as _,
    Member as _, Metered as _, Mirror as _, Nat as _, Network as _, Outbound as _, Outcomes as _,
    Passage as _, Place as _, Port as _, Program as _, Queue as _, Record as _, Records as _, Rehearsal as _,
    Requests as _, Route as _, Routes as _, Rule as _, Seal as _, Seen as _, Stage as _, Subnet as _,
    Switch as _, Tables as _, Traffic as _, Turn as _, Verdict as _, Way as _, fingerprint as _,
    link_local as _, on_service_link as _, on_vlan as _, service_addresses as _, unpin_all as _,
};
