//! The results of `southd doctor`: a finding for each check, with its severity and its remedy.

use serde::Serialize;
use southd_protocol::text::counted;

use crate::control::reports::underlay::Peer;

/// Names the first of some nodes, and counts the others.
pub(super) fn name(peers: &[&Peer]) -> String {
    let first = peers.first().map(|peer| format!("{} at {}", peer.node, peer.address)).unwrap_or_default();
    if peers.len() > 1 { format!("{first}, and {}", counted(peers.len() - 1, "other node")) } else { first }
}

#[derive(Clone, Copy, PartialEq, Serialize, strum::Display)]
pub enum Severity {
    Ok,
    Warning,
    Failure,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Severity,
    pub message: String,
    pub remedy: Option<String>,
}

/// The findings so far, and the name of the check that the next finding belongs to.
#[derive(Default)]
pub(super) struct Checklist {
    pub findings: Vec<Finding>,
    check: &'static str,
}

impl Checklist {
    /// Starts or resumes the check of this name.
    pub(super) fn of(&mut self, check: &'static str) -> &mut Self {
        self.check = check;
        self
    }

    pub(super) fn ok(&mut self, message: impl Into<String>) {
        self.findings.push(Finding {
            check: self.check,
            status: Severity::Ok,
            message: message.into(),
            remedy: None,
        });
    }

    pub(super) fn note(&mut self, status: Severity, message: impl Into<String>, remedy: impl Into<String>) {
        self.findings.push(Finding {
            check: self.check,
            status,
            message: message.into(),
            remedy: Some(remedy.into()),
        });
    }

    pub(super) fn warn(&mut self, message: impl Into<String>, remedy: impl Into<String>) {
        self.note(Severity::Warning, message, remedy);
    }

    pub(super) fn fail(&mut self, message: impl Into<String>, remedy: impl Into<String>) {
        self.note(Severity::Failure, message, remedy);
    }

    /// Adds an `Ok` finding, unless the current check has a finding already.
    pub(super) fn otherwise(&mut self, message: impl Into<String>) {
        if !self.findings.iter().any(|finding| finding.check == self.check) {
            self.ok(message);
        }
    }
}
