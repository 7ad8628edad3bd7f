//! Errors and warnings about resources. Each names the file, resource and property, so that the author can find it.

use std::fmt::{self, Display};
use std::sync::Arc;

use crate::ResourceRef;
use crate::text::OneLine;

/// The error codes of section 3.1.5.31 that southd raises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantNames)]
pub enum Code {
    AclRuleInvalidDestinationAddressPrefix,
    AclRuleInvalidDestinationPortRange,
    AclRuleInvalidSourceAddressPrefix,
    AclRuleInvalidSourcePortRange,
    AclRuleNullOrEmptyDestinationAddressPrefix,
    AclRuleNullOrEmptyDestinationPortRange,
    AclRuleNullOrEmptySourceAddressPrefix,
    AclRuleNullOrEmptySourcePortRange,
    AnotherPeeringAlreadyReferencesRemoteVnet,
    AnotherPeeringAlreadyUsesRemoteGateways,
    BackendAndFrontendPortsAreDifferent,
    BackupFolderNotEmpty,
    BadRequest,
    FrontEndIpNotInVipPool,
    FrontendIPConfigAndBackendIPConfigsAreInDifferentVnets,
    FrontendIPConfigHasBothSubnetAndPublicIP,
    FrontendIPConfigHasNoSubnetOrPublicIP,
    FrontendPrivateIPAddressIsNotNull,
    HostVirtualNetworkInterfaceCannotConnectToVirtualNetwork,
    InUseAccessControlListCannotBeDeleted,
    InUseBackendAddressPoolCannotBeDeleted,
    InUseCredentialCannotBeDeleted,
    InUseFrontendIpConfigurationCannotBeDeleted,
    InUseIpPoolCannotBeDeleted,
    InUseProbeCannotBeDeleted,
    InUseRouteTableCannotBeDeleted,
    InUseServerCannotBeDeleted,
    InUseServiceInsertionCannotBeDeleted,
    InUseSubnetCannotBeDeleted,
    InUseSubnetCannotBeUpdated,
    InUseVirtualServerCannotBeDeleted,
    InboundNatRuleInUse,
    InternalServerError,
    InvalidAclRuleAction,
    InvalidAclRulePriority,
    InvalidAclRuleProtocol,
    InvalidAclRuleType,
    InvalidFrontendIPCount,
    InvalidIPAddress,
    InvalidIPPrefix,
    InvalidJson,
    InvalidJsonReferenceFormat,
    InvalidJsonReferenceWrongType,
    InvalidLogicalNetworkReference,
    InvalidNextHopIpAddress,
    InvalidParameterValue,
    InvalidPrivateIPAddressFormat,
    InvalidPrivateMacAddress,
    InvalidProtocolForProbe,
    InvalidRequestFormat,
    InvalidResourceName,
    InvalidResourceReference,
    InvalidRouteAddressPrefix,
    InvalidSubnet,
    InvalidUnbilledAddressRange,
    InvalidVsidRangeFormat,
    InvalidVsidRangeValues,
    MissingNextHopIpAddress,
    MultipleGatewaysUseSameVnet,
    NextHopIpAddressNotAllowed,
    NicInUse,
    NotFound,
    NumberOfProbesIsOutOfRange,
    OperationNotSupported,
    OutboundNatRulesAreNotSupported,
    PeeringRemoteVnetIsSameAsParentVnet,
    PortValueIsOutOfRange,
    PrivateIPAddressInReservedRange,
    PrivateIPAddressInUse,
    PrivateIPAddressMissing,
    PrivateIPAddressNotInSubnet,
    PrivateMacAddressMissing,
    ProbeIntervalIsOutOfRange,
    ProbeRequestPathIsNotNull,
    ProbeRequestPathIsRequired,
    PublicIPAddressInUse,
    PublicIPAddressMissing,
    PublicIPIdleTimeoutIsOutOfRange,
    ResourceInUse,
    RouteConflict,
    RulesUseSameFrontendPort,
    ServiceUnavailable,
    SubnetIsFull,
    SubnetIsRequired,
    UnmanagedAllocationMethodNotSupported,
    UnsupportedCredentialType,
    UseRemoteAndAllowTransitCannotBeTrue,
    ValidationError,
    VnetAddressSpaceOverlapsWithAlreadyPeeredVnet,
    VnetAddressSpacesOverlap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// The resource is refused.
    Error(Code),
    /// The setting would affect traffic, and southd does not act on it. Status reports it too.
    Unenforced,
    /// The resource is accepted, but something in it is probably a mistake.
    Warning,
}

/// An error or a warning about a resource or a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub severity: Severity,
    pub file: Option<Arc<str>>,
    pub resource: Option<ResourceRef>,
    /// The path from the resource's properties, such as `aclRules["ssh"].priority`. Empty for the whole.
    pub property: String,
    pub message: String,
}

/// The texts by which `is_unknown` recognizes the warnings for an unknown property and an unknown type.
const UNKNOWN_PROPERTY: &str = "is unknown and has no effect";
const UNKNOWN_TYPE: &str = ", and is skipped";

impl Problem {
    /// The warning for a property that southd does not know. `meant` is a known name that is close to it.
    pub(crate) fn unknown_property(property: String, meant: Option<&str>) -> Self {
        let hint = meant.map(|meant| format!("; did you mean {meant}?")).unwrap_or_default();
        Self::new(Severity::Warning, property, format!("{UNKNOWN_PROPERTY}{hint}"))
    }

    /// The warning for a resource of a type that southd does not know.
    pub(crate) fn unknown_type(why: impl Display) -> Self {
        Self::new(Severity::Warning, "resourceRef", format!("{why}{UNKNOWN_TYPE}"))
    }

    /// Whether this is the warning for an unknown property, or for a resource of an unknown type.
    pub fn is_unknown(&self) -> bool {
        self.severity == Severity::Warning
            && (self.message.starts_with(UNKNOWN_PROPERTY) || self.message.ends_with(UNKNOWN_TYPE))
    }

    /// This problem under `--strict`: an error if it `is_unknown`, and otherwise unchanged.
    pub fn strict(self) -> Self {
        if self.is_unknown() { Self { severity: Severity::Error(Code::InvalidJson), ..self } } else { self }
    }

    pub fn new(severity: Severity, property: impl Into<String>, message: impl Into<String>) -> Self {
        Self { severity, file: None, resource: None, property: property.into(), message: message.into() }
    }

    pub fn error(code: Code, property: impl Into<String>, message: impl Into<String>) -> Self {
        Self::new(Severity::Error(code), property, message)
    }

    pub fn at(self, file: Option<&Arc<str>>, resource: Option<&ResourceRef>) -> Self {
        Self { file: file.cloned(), resource: resource.cloned(), ..self }
    }

    pub fn code(&self) -> Option<Code> {
        match self.severity {
            Severity::Error(code) => Some(code),
            Severity::Unenforced | Severity::Warning => None,
        }
    }

    pub fn is_error(&self) -> bool {
        self.code().is_some()
    }

    /// The problem as text with its file but not its resource, for output that already names the resource.
    pub fn located(&self) -> String {
        Self { resource: None, ..self.clone() }.to_string()
    }

    /// The problem as text, without its file and resource.
    pub fn cause(&self) -> String {
        let code = self.code().map(|code| format!(" ({code})")).unwrap_or_default();
        let gap = if self.property.is_empty() { "" } else { " " };
        format!("{}{gap}{}{code}", OneLine(&self.property), OneLine(&self.message))
    }
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}: ", OneLine(file))?;
        }
        if let Some(resource) = &self.resource {
            write!(f, "{resource}: ")?;
        }
        f.write_str(&self.cause())
    }
}

#[cfg(test)]
mod tests {
    use strum::VariantNames;

    #[test]
    fn the_docs_list_every_code() {
        let (_, listed) =
            include_str!("../../docs/reference/errors.md").split_once("## Codes that arise").unwrap();
        let listed = listed.split("\n#").next().unwrap().split('`').skip(1).step_by(2);
        assert_eq!(Vec::from_iter(listed), super::Code::VARIANTS);
    }
}
