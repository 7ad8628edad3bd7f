//! Holds a resource's JSON text in compressed form. The text is seldom read, and would otherwise be a third of a goal's
//! memory.

use std::fmt;

use lz4_flex::block::{compress_prepend_size_with_dict, decompress_size_prepended_with_dict};

/// The compression dictionary: text that most NICs contain. Compressed data never leaves the process, so this may
/// change.
const DICTIONARY: &str = concat!(
    r#""accessControlList":{"resourceRef":"/accessControlLists/"},"isPrimary":true,"portSettings":{"#,
    r#""loadBalancerBackendAddressPools":[{"resourceRef":"/loadBalancers//backendAddressPools/"#,
    r#""privateIPAllocationMethod":"Dynamic","privateMacAllocationMethod":"Dynamic","#,
    r#"{"instanceId":"","properties":{"ipConfigurations":[{"properties":{"privateIPAddress":"10.","#,
    r#""privateIPAllocationMethod":"Static","subnet":{"resourceRef":"/virtualNetworks//subnets/"}},"#,
    r#""resourceId":"","resourceRef":"/networkInterfaces//ipConfigurations/"}],"privateMacAddress":"","#,
    r#""privateMacAllocationMethod":"Static","server":{"resourceRef":"/servers/"}},"resourceId":""#,
);

/// Compressed JSON text. Equal texts compress to equal bytes, so values compare without being decompressed.
#[derive(PartialEq, Eq)]
pub struct Json(Box<[u8]>);

impl Json {
    pub(crate) fn new(text: &str) -> Self {
        // The result is copied, as shrinking it in place would fragment the heap.
        Self(compress_prepend_size_with_dict(text.as_bytes(), DICTIONARY.as_bytes()).as_slice().into())
    }

    pub fn text(&self) -> String {
        let bytes = decompress_size_prepended_with_dict(&self.0, DICTIONARY.as_bytes());
        // `new` compressed a text, so neither step fails.
        bytes.ok().and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_default()
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}
