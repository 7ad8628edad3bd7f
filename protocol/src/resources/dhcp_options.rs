//! `dhcpOptions`: what DHCP tells a guest besides its address. A network, a subnet and a NIC may each have them.

use std::net::IpAddr;

use ipnet::IpNet;

use super::dns;
use super::public_ip::IsIpv6;
use crate::fields::{Fields, Scalar, word};
use crate::{Code, limits};

/// The longest name of a boot file. BOOTP's field for it has 128 bytes, with a zero at the end.
const FILE_BYTES: usize = 127;
const NAME_BYTES: usize = 253;
/// The options that DHCP and DHCPv6 themselves need, such as the message's type and the server's identifier.
const RESERVED_CODES4: &[u16] = &[50, 51, 52, 53, 54, 55, 57, 58, 59, 61, 82];
const RESERVED_CODES6: &[u16] = &[1, 2, 3, 4, 5, 6, 8, 9, 11, 13, 14, 18, 25, 26];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct DhcpOptions {
    /// Whether the host answers DHCP at all.
    pub enabled: Option<bool>,
    pub dns_servers: Vec<IpAddr>,
    pub domain_name: Option<String>,
    pub host_name: Option<String>,
    pub ntp_servers: Vec<IpAddr>,
    /// Each destination with its next hop. With none, that is the subnet's router.
    pub routes: Vec<(IpNet, Option<IpAddr>)>,
    pub boot_server: Option<IpAddr>,
    pub boot_file: Option<String>,
    pub uefi_boot_file: Option<String>,
    pub ipxe_boot_file: Option<String>,
    /// The tenant's own servers, to which the host relays requests.
    pub relay_servers: Vec<IpAddr>,
    pub options: Vec<RawOption>,
}

/// An option that is given by its code and its bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct RawOption {
    pub is_ipv6: bool,
    pub code: u16,
    pub value: Vec<u8>,
}

impl DhcpOptions {
    /// Reads the `dhcpOptions` of this object. It is `None` if they set nothing.
    pub(super) fn read_from(fields: &mut Fields<'_>) -> Option<Box<Self>> {
        let options = fields.object("dhcpOptions", |fields| Some(Self::read(fields)));
        options.filter(|options| *options != Self::default()).map(Box::new)
    }

    /// Merges the settings of one family from several levels. For each setting, the first level that has it wins.
    pub fn merged(levels: &[&Self], is_ipv6: bool) -> Self {
        fn first<T: Clone>(all: impl Iterator<Item = impl Iterator<Item = T>>) -> Vec<T> {
            all.map(Vec::from_iter).find(|list| !list.is_empty()).unwrap_or_default()
        }
        let addresses = |list: fn(&Self) -> &[IpAddr]| {
            first(levels.iter().map(|it| list(it).iter().copied().filter(|it| it.is_ipv6() == is_ipv6)))
        };
        let text = |field: fn(&Self) -> &Option<String>| levels.iter().find_map(|it| field(it).clone());
        let mut options = Vec::<RawOption>::new();
        for option in levels.iter().flat_map(|it| &it.options).filter(|it| it.is_ipv6 == is_ipv6) {
            if options.iter().all(|other| other.code != option.code) {
                options.push(option.clone());
            }
        }
        Self {
            enabled: levels.iter().find_map(|it| it.enabled),
            dns_servers: addresses(|it| &it.dns_servers),
            domain_name: text(|it| &it.domain_name),
            host_name: text(|it| &it.host_name),
            ntp_servers: addresses(|it| &it.ntp_servers),
            routes: first(
                levels
                    .iter()
                    .map(|it| it.routes.iter().copied().filter(|it| it.0.addr().is_ipv6() == is_ipv6)),
            ),
            boot_server: addresses(|it| it.boot_server.as_slice()).pop(),
            boot_file: text(|it| &it.boot_file),
            uefi_boot_file: text(|it| &it.uefi_boot_file),
            ipxe_boot_file: text(|it| &it.ipxe_boot_file),
            relay_servers: addresses(|it| &it.relay_servers),
            options,
        }
    }

    fn read(fields: &mut Fields<'_>) -> Self {
        const CODE: Code = Code::InvalidParameterValue;
        let [domain_name, host_name] =
            ["domainName", "hostName"].map(|name| fields.optional(name, CODE).map(|DnsName(name)| name));
        let [boot_file, uefi_boot_file, ipxe_boot_file] = ["bootFile", "uefiBootFile", "ipxeBootFile"]
            .map(|name| fields.optional(name, CODE).map(|FileName(name)| name));
        let [ntp_servers, relay_servers] = ["ntpServers", "relayServers"].map(|name| {
            let servers = fields.list(name, limits::DHCP_SERVERS, Code::InvalidIPAddress);
            servers.into_iter().map(|Unicast(address)| address).collect()
        });
        let mut options = fields.objects("options", limits::DHCP_OPTIONS, RawOption::read);
        if options.iter().map(|option| option.value.len()).sum::<usize>() > limits::DHCP_OPTION_BYTES {
            let message = format!("has more than the limit of {} bytes of values", limits::DHCP_OPTION_BYTES);
            fields.error(CODE, "options", message);
            options.clear();
        }
        Self {
            enabled: fields.optional("enabled", CODE),
            dns_servers: dns::servers(fields),
            domain_name,
            host_name,
            ntp_servers,
            routes: fields.objects("routes", limits::DHCP_ROUTES, read_route),
            boot_server: fields
                .optional("bootServer", Code::InvalidIPAddress)
                .map(|Unicast(address)| address),
            boot_file,
            uefi_boot_file,
            ipxe_boot_file,
            relay_servers,
            options,
        }
    }

    /// Whether it has a setting that release 0.1.0 does not know in a network's `dhcpOptions`.
    pub(crate) fn has_more_than_dns(&self) -> bool {
        *self != Self { dns_servers: self.dns_servers.clone(), ..Self::default() }
    }
}

fn read_route(fields: &mut Fields<'_>) -> Option<(IpNet, Option<IpAddr>)> {
    let next_hop: Option<Option<IpAddr>> =
        fields.unless_invalid(|fields| fields.optional("nextHop", Code::InvalidNextHopIpAddress));
    let destination: IpNet = fields.required("destination", Code::InvalidRouteAddressPrefix)?;
    let fault = match (destination, next_hop?) {
        (IpNet::V6(_), Some(_)) => {
            "cannot be given in IPv6, where a route leads to the subnet's router; use a routeTable"
        }
        (IpNet::V4(_), Some(IpAddr::V6(_))) => "is not of the destination's family",
        route => return Some(route),
    };
    fields.error(Code::InvalidNextHopIpAddress, "nextHop", fault);
    None
}

impl RawOption {
    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        const CODE: Code = Code::InvalidParameterValue;
        fields.require("code", CODE);
        let text: Option<String> = fields.required("value", CODE);
        let encoding = fields.unless_invalid(|fields| fields.optional("valueType", CODE));
        let version = fields.unless_invalid(|fields| fields.optional("ipVersion", CODE));
        let is_ipv6 = version?.is_some_and(|IsIpv6(is_ipv6)| is_ipv6);
        let (last, reserved) = if is_ipv6 { (u16::MAX, RESERVED_CODES6) } else { (254, RESERVED_CODES4) };
        let code = fields.within("code", 1..=last, CODE)?;
        if reserved.contains(&code) {
            fields.error(CODE, "code", format!("{code} is an option that the protocol itself needs"));
            return None;
        }
        let value = encoding?.unwrap_or(Encoding::Text).encode(&text?);
        let value = value.map_err(|why| fields.error(CODE, "value", why)).ok()?;
        Some(Self { is_ipv6, code, value })
    }
}

#[derive(Clone, Copy)]
enum Encoding {
    Text,
    Hex,
    Addresses,
}

impl Scalar for Encoding {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Text", Self::Text), ("Hex", Self::Hex), ("Addresses", Self::Addresses)])
    }
}

impl Encoding {
    fn encode(self, text: &str) -> Result<Vec<u8>, &'static str> {
        let bytes = match self {
            Self::Text => text.into(),
            Self::Hex => {
                let digits: Option<Vec<_>> =
                    text.chars().filter(|c| *c != ':').map(|c| c.to_digit(16)).collect();
                match digits.as_deref().map(<[_]>::as_chunks) {
                    Some((pairs, [])) => pairs.iter().map(|[high, low]| (high << 4 | low) as u8).collect(),
                    _ => return Err("is not pairs of hexadecimal digits"),
                }
            }
            Self::Addresses => {
                let octets = text.split(',').map(|item| match IpAddr::parse(item.trim()) {
                    Ok(IpAddr::V4(address)) => Ok(address.octets().to_vec()),
                    Ok(IpAddr::V6(address)) => Ok(address.octets().to_vec()),
                    Err(_) => Err("is not IP addresses with commas between them"),
                });
                octets.collect::<Result<Vec<_>, _>>()?.concat()
            }
        };
        Some(bytes).filter(|bytes: &Vec<u8>| bytes.len() <= 255).ok_or("has more than the limit of 255 bytes")
    }
}

struct DnsName(String);

impl Scalar for DnsName {
    fn parse(text: &str) -> Result<Self, String> {
        let name = text.trim_end_matches('.');
        match name.len() <= NAME_BYTES && name.split('.').all(dns::is_label) {
            true => Ok(Self(name.into())),
            false => Err(format!("is not a DNS name of at most {NAME_BYTES} bytes")),
        }
    }
}

struct FileName(String);

impl Scalar for FileName {
    fn parse(text: &str) -> Result<Self, String> {
        match text.len() <= FILE_BYTES && !text.contains(char::is_control) {
            true => Ok(Self(text.into())),
            false => Err(format!("is not a file name or a URL of at most {FILE_BYTES} bytes")),
        }
    }
}

struct Unicast(IpAddr);

impl Scalar for Unicast {
    fn parse(text: &str) -> Result<Self, String> {
        let address = IpAddr::parse(text)?;
        match address.is_multicast() || address.is_unspecified() || address == IpAddr::from([0xff; 4]) {
            true => Err("is not a unicast address".into()),
            false => Ok(Self(address)),
        }
    }
}
