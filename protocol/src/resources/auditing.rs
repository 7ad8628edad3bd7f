//! `auditingSettings` (section 3.1.5.20): where hosts write flow logs, the records of ACL verdicts.

use crate::fields::Fields;
use crate::{Code, Kind};

#[derive(Debug)]
pub struct Auditing {
    /// The directory for flow logs. Absent if none may be written.
    pub directory: Option<String>,
}

impl Auditing {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        // A controller on which no directory was ever set shows an empty one.
        let directory = fields.optional("outputDirectory", Code::InvalidParameterValue);
        let is_encrypted = fields.reference("encryptionCredential", Kind::Credentials).is_some();
        fields.unsupported("encryptionCredential", is_encrypted, "no records are written");
        Some(Self { directory: directory.filter(|_| !is_encrypted) })
    }
}
