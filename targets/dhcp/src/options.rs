//! The optional settings of a lease, for one address family each.

use std::net::IpAddr;

use ipnet::IpNet;

/// What a guest is told besides its [`Lease`](crate::Lease), and who tells it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    pub ipv4: FamilyOptions,
    pub ipv6: FamilyOptions,
    /// The prefixes in which the guest makes its own address, by SLAAC.
    pub autonomous: Vec<IpNet>,
    /// Whether router advertisements send the guest to DHCPv6 for no setting at all.
    pub is_slaac_only: bool,
}

/// Who answers a guest's DHCP requests.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Service {
    #[default]
    BuiltIn,
    /// A server on the guest's own segment.
    Off,
    /// These servers, to which the requests are relayed with the subnet's router as the relay agent.
    Relay { servers: Vec<IpAddr>, router: IpAddr },
}

/// The settings of DHCP or of DHCPv6. All of their addresses are of that family.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FamilyOptions {
    pub service: Service,
    pub host_name: Option<String>,
    pub ntp_servers: Vec<IpAddr>,
    /// Each destination with its next hop. With none, that is the subnet's router.
    pub routes: Vec<(IpNet, Option<IpAddr>)>,
    pub boot: Boot,
    /// Options by their codes. Each replaces one that the other settings would give.
    pub raw: Vec<(u16, Vec<u8>)>,
}

/// Where a guest boots from.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Boot {
    pub server: Option<IpAddr>,
    pub file: Option<String>,
    pub uefi_file: Option<String>,
    pub ipxe_file: Option<String>,
}

impl Boot {
    /// The file for a client that has sent this user class and this architecture type (RFC 4578). Type 0 is a BIOS.
    pub(crate) fn file_for(&self, user_class: &[u8], architecture: &[u8]) -> Option<&str> {
        let is_ipxe = user_class.ends_with(b"iPXE");
        let is_uefi = architecture.first_chunk().is_some_and(|first| *first != [0, 0]);
        let special = self.ipxe_file.as_deref().filter(|_| is_ipxe);
        special.or(self.uefi_file.as_deref().filter(|_| is_uefi)).or(self.file.as_deref())
    }
}

pub(crate) fn octets(address: &IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The bytes of a prefix's address that its length covers.
pub(crate) fn significant_octets(prefix: &IpNet) -> Vec<u8> {
    octets(&prefix.network())[..usize::from(prefix.prefix_len()).div_ceil(8)].into()
}

/// A name as DNS encodes it, without the root's label.
pub(crate) fn labels(name: &str) -> Vec<u8> {
    name.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())).collect()
}
