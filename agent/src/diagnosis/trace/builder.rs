//! Collects the stages of a trace, and ends it with a verdict.

use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::{Hop, Onward, Stage, StageKind, Trace, Verdict};

use super::frames::Tuple;

pub(super) struct TraceBuilder(Trace);

impl TraceBuilder {
    pub fn new(node: &ResourceRef, tuple: &Tuple) -> Self {
        let (node, packet) = (node.clone(), tuple.to_string());
        Self(Trace {
            node,
            packet,
            stages: Vec::new(),
            actions: Vec::new(),
            verdict: Verdict::Dropped,
            reason: None,
        })
    }

    pub fn add_stage(&mut self, stage: StageKind, resource_ref: Option<String>, message: impl Into<String>) {
        self.0.stages.push(Stage { stage, resource_ref, message: message.into() });
    }

    pub fn add_stage_of(&mut self, stage: StageKind, resource: &ResourceRef, message: impl Into<String>) {
        self.add_stage(stage, Some(resource.path()), message);
    }

    /// Adds a stage for each problem that status reports for a resource on the packet's path.
    pub fn warn(&mut self, resource: &ResourceRef, troubles: &[String]) {
        troubles.iter().for_each(|trouble| {
            self.add_stage_of(StageKind::Status, resource, format!("reports: {trouble}"))
        });
    }

    pub fn end(self, verdict: Verdict, onward: Option<Onward>) -> Hop {
        Hop {
            trace: Trace { verdict, ..self.0 },
            onward,
            has_arrived: false,
            has_replied: false,
            round_trip: None,
            is_reset: false,
        }
    }

    pub fn dropped(mut self, reason: &str, why: &str) -> Hop {
        self.add_stage(StageKind::Drop, None, format!("{reason}: {why}"));
        self.0.reason = Some(reason.into());
        self.end(Verdict::Dropped, None)
    }

    pub fn unroutable(self, host: std::net::IpAddr) -> Hop {
        self.dropped("HostUnreachable", &format!("this machine has no route to {host}; add one"))
    }
}
