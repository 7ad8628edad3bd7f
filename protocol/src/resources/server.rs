//! `servers` (section 3.1.5.15): the hosts that run guests.

use std::net::IpAddr;

use base64::Engine;

use crate::fields::{Fields, Scalar, word};
use crate::{Code, Severity, SubnetRef};

const INTERFACES: usize = 256;

#[derive(Debug)]
pub struct Server {
    /// The addresses of the host's interfaces, except those of a baseboard management controller (BMC).
    pub addresses: Vec<IpAddr>,
    pub subnets: Vec<SubnetRef>,
    /// The certificate that the host's agent may present, in DER.
    pub certificate: Option<Vec<u8>>,
    /// Whether the host writes flow logs. It does so only if `auditingSettings` also gives a directory.
    pub audits: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum FlowLogging {
    Nothing,
    Firewall,
}

impl Scalar for FlowLogging {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Disabled", Self::Nothing), ("Firewall", Self::Firewall)])
    }
}

impl Server {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["connections", "model", "os", "rackSlot", "serial", "vendor"]);
        fields.tolerate(&["virtualServers", "virtualSwitches"]);
        fields.discard(&["virtualNetworkInterfaces"]);
        let certificate =
            fields.optional::<String>("certificate", Code::InvalidParameterValue).and_then(|text| {
                let text: String =
                    text.lines().filter(|line| !line.starts_with("-----")).map(str::trim).collect();
                let der = base64::engine::general_purpose::STANDARD.decode(text).ok();
                if der.is_none() {
                    fields.report(
                        Severity::Warning,
                        "certificate",
                        "is not base64, so no certificate is pinned",
                    );
                }
                der
            });
        let flow_logging = fields.list("auditingEnabled", INTERFACES, Code::InvalidParameterValue);
        let audits = !flow_logging.contains(&FlowLogging::Nothing);
        let mut server = Self { addresses: Vec::new(), subnets: Vec::new(), certificate, audits };
        fields.children("networkInterfaces", INTERFACES, |_, fields| {
            fields.keep(&["adminStatus", "interfaceIndex", "interfaceName", "interfaceSpeed"]);
            fields.keep(&["mac", "operationalStatus", "vlanIds"]);
            let subnets = fields.objects("logicalSubnets", INTERFACES, |fields| fields.target::<SubnetRef>());
            fields.keep(&["logicalSubnets"]);
            let addresses = fields.objects("ipConfiguration", INTERFACES, |fields| {
                fields.keep(&["defaultGateway", "isDhcpEnabled", "networkPrefix"]);
                let address: IpAddr = fields.optional("ipAddress", Code::InvalidIPAddress)?;
                if address.is_unspecified() || address.is_multicast() {
                    fields.error(
                        Code::InvalidIPAddress,
                        "ipAddress",
                        format!("{address} is not a host's address"),
                    );
                }
                Some(address)
            });
            if !fields.flag("isBMC") {
                server.addresses.extend(addresses);
                server.subnets.extend(subnets);
            }
            Some(())
        });
        Some(server)
    }
}
