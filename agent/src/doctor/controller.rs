//! Checks the node's TLS certificates, and that each controller accepts them.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use southd_channel::{Identity, Reader, TlsDir, Validity};
use southd_protocol::ResourceRef;
use southd_protocol::channel::Down;
use southd_protocol::status::StateCode;
use southd_protocol::text::quoted;

use super::report::{Checklist, Severity};

const SOON_DAYS: i64 = 30;
/// How long to wait for a refusal. A controller refuses a certificate only after the TLS handshake.
const REFUSAL_WAIT: Duration = Duration::from_millis(500);

pub(super) async fn examine(
    checklist: &mut Checklist,
    node: &ResourceRef,
    addresses: &[String],
    tls_dir: &Path,
) {
    let issue = format!(
        "on the controller, `southd-controller pki issue --dir PKI --node {node} --out NEW`; copy those files to {tls_dir:?}"
    );
    match TlsDir::read(tls_dir).and_then(|tls| Ok((tls.identity(), tls.client()?))) {
        Ok((identity, _)) => certificates(checklist.of("certificate"), node, identity, tls_dir, &issue),
        Err(error) => return checklist.of("certificate").fail(error.to_string(), issue),
    }
    let outcomes = join_all(addresses.iter().map(|address| dial(address, tls_dir))).await;
    let severity = if outcomes.iter().any(Result::is_ok) { Severity::Warning } else { Severity::Failure };
    for (address, outcome) in addresses.iter().zip(outcomes) {
        let Err((code, why)) = outcome else {
            checklist.of("controller").ok(format!("{address} takes the certificate"));
            continue;
        };
        let remedy = match code {
            StateCode::CertificateNotTrusted => {
                format!(
                    "for the controller's own certificate, run `pki init` there again with each --name; for this node's, {issue}"
                )
            }
            _ => "check that it runs, that its --listen is not the loopback, and that no firewall is between"
                .into(),
        };
        checklist.of("controller").note(severity, format!("{address}: {why}"), remedy);
    }
}

fn certificates(
    checklist: &mut Checklist,
    node: &ResourceRef,
    identity: Option<Identity>,
    tls_dir: &Path,
    issue: &str,
) {
    let (now, mut first_end) = (Timestamp::now().as_second(), i64::MAX);
    let date = |second| Timestamp::from_second(second).map_or(second.to_string(), |time| time.to_string());
    for file in ["cert.pem", "ca.pem"] {
        let remedy =
            if file == "ca.pem" { "make a new authority, and issue every certificate again" } else { issue };
        match Validity::read(tls_dir, file).inspect(|it| first_end = first_end.min(it.not_after)) {
            Err(error) => checklist.fail(error.to_string(), remedy),
            Ok(it) if it.not_after < now => {
                checklist.fail(format!("{file} expired at {}", date(it.not_after)), remedy)
            }
            Ok(it) if it.not_before > now => checklist.fail(
                format!("{file} is not valid before {}", date(it.not_before)),
                "set this machine's clock",
            ),
            Ok(it) if it.not_after < now + SOON_DAYS * 86_400 => {
                checklist.warn(format!("{file} expires at {}", date(it.not_after)), remedy)
            }
            Ok(_) => {}
        }
    }
    // A certificate that names no node is allowed, because the server's resource may pin it.
    if let Some(other) = identity.filter(|it| *it != Identity::Node(node.clone())) {
        checklist.fail(format!("cert.pem is that of {other}, not of {node}"), issue);
    }
    let key = tls_dir.join("key.pem");
    if key.metadata().is_ok_and(|it| it.permissions().mode() & 0o004 != 0) {
        checklist.warn("key.pem may be read by all", format!("`chmod 600 {key:?}`"));
    }
    checklist.otherwise(format!("it is valid until {}", date(first_end)));
}

/// Connects to a controller to see if it accepts the certificate. It sends no hello, which would displace the agent's
/// session.
async fn dial(address: &str, tls_dir: &Path) -> Result<(), (StateCode, String)> {
    let failed = |error: southd_channel::Error| (error.code(), error.to_string());
    let stream = TlsDir::read(tls_dir).map_err(failed)?.connect(address).await.map_err(failed)?;
    match tokio::time::timeout(REFUSAL_WAIT, Reader::of_channel(stream).next()).await {
        Ok(Ok((Down::Refusal { code, message }, _))) => {
            Err((code, format!("it refuses: {}", quoted(&message))))
        }
        Ok(Err(error)) => Err(failed(error)),
        _ => Ok(()),
    }
}
