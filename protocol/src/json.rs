//! A resource's JSON text. It would be a third of a goal's memory and is seldom read, so it is held compressed.

use std::fmt;

use lz4_flex::block::{compress_prepend_size_with_dict, decompress_size_prepended_with_dict};

/// What most NICs say. It never leaves the process, so it may change.
const COMMON: &str = concat!(
    r#""accessControlList":{"resourceRef":"/accessControlLists/"},"isPrimary":true,"portSettings":{"#,
    r#""loadBalancerBackendAddressPools":[{"resourceRef":"/loadBalancers//backendAddressPools/"#,
    r#""privateIPAllocationMethod":"Dynamic","privateMacAllocationMethod":"Dynamic","#,
    r#"{"instanceId":"","properties":{"ipConfigurations":[{"properties":{"privateIPAddress":"10.","#,
    r#""privateIPAllocationMethod":"Static","subnet":{"resourceRef":"/virtualNetworks//subnets/"}},"#,
    r#""resourceId":"","resourceRef":"/networkInterfaces//ipConfigurations/"}],"privateMacAddress":"","#,
    r#""privateMacAllocationMethod":"Static","server":{"resourceRef":"/servers/"}},"resourceId":""#,
);

/// Equal texts are compressed alike.
#[derive(PartialEq, Eq)]
pub struct Json(Box<[u8]>);

impl Json {
    pub(crate) fn new(text: &str) -> Self {
        // A copy, as shrinking in place would leave a hole behind each.
        Self(compress_prepend_size_with_dict(text.as_bytes(), COMMON.as_bytes()).as_slice().into())
    }

    pub fn text(&self) -> String {
        let bytes = decompress_size_prepended_with_dict(&self.0, COMMON.as_bytes());
        // `new` compressed a text, so neither step fails.
        bytes.ok().and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_default()
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}
