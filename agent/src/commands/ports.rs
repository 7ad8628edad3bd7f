//! `southd attach` and `southd detach`. They only set the alias; a running agent sees that.

use southd_kernel::{TUNNEL_NAME, set_alias};
use southd_protocol::Id;

use crate::Error;
use crate::plan::PORT_ALIAS;

pub async fn attach(nic: &Id, interface: &str) -> Result<(), Error> {
    set_alias(interface, |link| match link.name.as_str() {
        "lo" | TUNNEL_NAME => Err(Error::Usage(format!("{interface} cannot be a port"))),
        _ => Ok(format!("{PORT_ALIAS}{}", nic.as_str())),
    })
    .await
}

pub async fn detach(interface: &str) -> Result<(), Error> {
    set_alias(interface, |link| match link.alias.as_str() {
        alias if alias.is_empty() || alias.starts_with(PORT_ALIAS) => Ok(String::new()),
        alias => Err(Error::Incomplete(format!("{interface} is not a port; its alias is {alias:?}"))),
    })
    .await
}
