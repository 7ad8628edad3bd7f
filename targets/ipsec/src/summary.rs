//! The reported state of each tunnel.

use std::collections::BTreeMap;
use std::time::SystemTime;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The states, by the caller's names for the tunnels. A tunnel that is missing has not been tried yet.
    pub tunnels: BTreeMap<String, State>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// If the tunnel was already up when the agent started, `since` is when its IKE SA was created or last
    /// rekeyed.
    Up {
        since: SystemTime,
    },
    Down(Reason),
}

/// Why a tunnel is down.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("the tunnel is being negotiated")]
    Connecting,
    #[error("the tunnel was closed as idle, and traffic will open it again")]
    Idle,
    /// charon cannot be reached. The text has the socket and the error.
    #[error(
        "strongSwan cannot be reached at {0}; install and start its charon daemon with the vici plugin, \
         or name its socket with --vici"
    )]
    NoDaemon(String),
    #[error(
        "this machine's strongSwan lacks the algorithm {0}; choose another, or install the plugin that has it"
    )]
    Lacks(String),
    /// No certificate has this thumbprint.
    #[error(
        "strongSwan holds no certificate with the thumbprint {0}; put it in /etc/swanctl/x509 and its key in \
         /etc/swanctl/private, and run `swanctl --load-creds`"
    )]
    NoCertificate(String),
    #[error(
        "strongSwan lacks the private key of the certificate {0}; put it in /etc/swanctl/private, and run \
         `swanctl --load-creds`"
    )]
    NoPrivateKey(String),
    /// It conflicts with the tunnel of this name.
    #[error(
        "{0} has the same peer, and IKE cannot tell the two apart; they need different local addresses and the \
         same shared secret, or different peers"
    )]
    Conflict(String),
    #[error(
        "authentication failed: wrong key; check that both ends have the same shared secret, and use their \
         addresses as their identities"
    )]
    WrongKey,
    #[error(
        "authentication failed: wrong certificate; check that the peer has the same credential, with its key"
    )]
    WrongCertificate,
    #[error(
        "no common proposal for IKE (main mode); check that the peer has an IKEv2 connection for this address, \
         with the same algorithms"
    )]
    NoProposal,
    #[error(
        "no common proposal for ESP (quick mode); check that the peer has the same algorithms and forward \
         secrecy, and a kernel that supports them"
    )]
    NoEspProposal,
    #[error(
        "the peer accepts none of the traffic selectors; make each end's local ones the other's remote ones"
    )]
    Selectors,
    #[error(
        "the peer is silent; check its address, that its IKE daemon runs, and that UDP ports 500 and 4500 reach it"
    )]
    Silent,
    #[error(
        "the kernel refused the tunnel's keys; it needs the modules esp4 or esp6, xfrm_interface, and those of the \
         ESP algorithms"
    )]
    Kernel,
    /// Any other failure, in charon's words.
    #[error("strongSwan says: {0}")]
    Refused(String),
}
