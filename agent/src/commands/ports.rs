//! `southd attach` and `southd detach`. They set the alias, and a running agent does the rest.

use ipnet::IpNet;
use southd_kernel::{Link, LinkKind, set_alias};
use southd_protocol::Id;

use crate::config::Directories;
use crate::plan::PORT_ALIAS;
use crate::{Error, control};

pub async fn attach(nic: &Id, interface: &str, directories: &Directories) -> Result<(), Error> {
    // A slip of the finger must not block an interface that the host itself uses.
    let choose = |link: &Link, addresses: &[IpNet]| match (link.kind, addresses) {
        (LinkKind::Other, _) => Err(Error::Incomplete(format!("{interface} is not a tap or a veth"))),
        (_, [address, ..]) => Err(Error::Incomplete(format!(
            "{interface} has the host's address {address}, so it is not a port"
        ))),
        _ => Ok(format!("{PORT_ALIAS}{}", nic.as_str())),
    };
    set_alias(interface, choose).await?;
    prompt(directories).await;
    Ok(())
}

pub async fn detach(interface: &str, directories: &Directories) -> Result<(), Error> {
    let choose = |link: &Link, _: &[IpNet]| match link.alias.as_str() {
        alias if alias.is_empty() || alias.starts_with(PORT_ALIAS) => Ok(String::new()),
        alias => Err(Error::Incomplete(format!("{interface} is not a port; its alias is {alias:?}"))),
    };
    set_alias(interface, choose).await?;
    prompt(directories).await;
    Ok(())
}

/// The kernel sends no event for the alias of a link that is down. An agent reads the links before it
/// answers a question, so after this a port is filtered before it comes up. With no agent there is no hurry.
async fn prompt(directories: &Directories) {
    let _ = control::status(&directories.run).await;
}
