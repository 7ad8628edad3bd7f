//! `southd attach` and `southd detach`. They set the alias, and a running agent does the rest.

use southd_kernel::{Link, TUNNEL_NAME, set_alias};
use southd_protocol::Id;

use crate::config::Directories;
use crate::plan::PORT_ALIAS;
use crate::{Error, control};

pub async fn attach(nic: &Id, interface: &str, directories: &Directories) -> Result<(), Error> {
    let choose = |link: &Link| match link.name.as_str() {
        "lo" | TUNNEL_NAME => Err(Error::Usage(format!("{interface} cannot be a port"))),
        _ => Ok(format!("{PORT_ALIAS}{}", nic.as_str())),
    };
    set_alias(interface, choose).await?;
    prompt(directories).await;
    Ok(())
}

pub async fn detach(interface: &str, directories: &Directories) -> Result<(), Error> {
    let choose = |link: &Link| match link.alias.as_str() {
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
    let _ = control::ask(&directories.run).await;
}
