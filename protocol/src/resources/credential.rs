//! `credentials` (section 3.1.5.2). southd uses only certificates, which encrypt virtual networks, and merely stores
//! the other types.

use crate::Code;
use crate::fields::Fields;

#[derive(Debug)]
pub struct Credential {
    /// The SHA-1 thumbprint of a certificate. Other types of credential have none.
    pub thumbprint: Option<[u8; 20]>,
}

impl Credential {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        fields.keep(&["auditingSettings", "userName"]);
        fields.discard(&["networks"]);
        let kind: Option<String> = fields.optional("type", Code::InvalidParameterValue);
        let is_certificate = kind.is_some_and(|kind| kind.eq_ignore_ascii_case("X509Certificate"));
        let value = (fields.has("value") && is_certificate).then(|| fields.secret("value")).flatten();
        let thumbprint = value.and_then(|text| {
            let digits = text.chars().filter(|it| !matches!(it, ' ' | ':')).map(|it| it.to_digit(16));
            let digits: [u32; 40] = digits.collect::<Option<Vec<_>>>()?.try_into().ok()?;
            let bytes = digits.as_chunks().0.iter().map(|[high, low]| (high << 4 | low) as u8);
            bytes.collect::<Vec<_>>().try_into().ok()
        });
        Some(Self { thumbprint })
    }
}
