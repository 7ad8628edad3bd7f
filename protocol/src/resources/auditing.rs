//! `auditingSettings` (section 3.1.5.20).

use crate::fields::Fields;
use crate::{Code, Kind};

#[derive(Debug)]
pub struct Auditing {
    /// Absent if no records may be written.
    pub directory: Option<String>,
}

impl Auditing {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        // A controller that was never given one shows it as empty.
        let directory = fields.optional("outputDirectory", Code::InvalidParameterValue);
        let is_encrypted = fields.reference("encryptionCredential", Kind::Credentials).is_some();
        fields.unsupported("encryptionCredential", is_encrypted, "no records are written");
        Some(Self { directory: directory.filter(|_| !is_encrypted) })
    }
}
