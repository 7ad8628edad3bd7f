//! Runs admission control on the pending changes, so that the plan fits the node's tables, and saves the resulting
//! goal.

use std::time::Instant;

use southd_plan::{Inputs, News};
use southd_protocol::goal::Changed;

use super::agent::{Agent, step};
use crate::store::left_out::LeftOut;

/// After retrying withheld resources, the agent waits this many times as long as the retry took, so that retries cannot
/// keep it busy.
const REST_PER_TRY: u32 = 10;

impl Agent {
    /// Plans as many of the pending changes as fit, and returns the changes that the goal really got. They are saved
    /// before they are applied, so the disk is never behind the kernel.
    pub(super) fn admit(&mut self) -> Vec<Changed> {
        let news = std::mem::take(&mut self.news);
        if !step!(self).has_goal {
            return Vec::new();
        }
        let is_first = self.admission.used().is_empty();
        // A retry runs only in a step with no other change, so that it delays none.
        let is_retry_due = news.is_empty() && self.admission.may_fit() && Instant::now() >= self.retry_at;
        let (mut changed, mut is_new) = self.plan(Some(news));
        if is_retry_due {
            let started = Instant::now();
            changed.extend(self.plan(None).0);
            is_new = true;
            self.retry_at = Instant::now() + started.elapsed() * REST_PER_TRY;
        }
        if is_new {
            self.networks.update(&self.admission, self.validated.goal(), &changed);
            self.role.share(&self.networks);
        }
        if is_first {
            self.table_pressure.note(&self.usage());
        }
        if !changed.is_empty() || self.saved.0 != self.position || !self.has_saved_left_out() {
            self.save(&changed);
        }
        changed
    }

    /// Admits `news`, or with `None` retries what is withheld. Returns the goal's changes, and whether the plan's use
    /// of the tables may have changed.
    fn plan(&mut self, news: Option<News>) -> (Vec<Changed>, bool) {
        let had_withheld = !self.admission.withheld().is_empty();
        let Self { node, validated, facts, health, role, admission, .. } = self;
        let admitted = role.admit(admission, &mut Inputs { node, validated, facts, health }, news);
        if admitted.is_measured && (had_withheld || !admission.withheld().is_empty()) {
            // The port of a NIC that is withheld is blocked, even where unknown ports are left alone.
            self.observe();
            let Self { node, validated, facts, health, role, admission, .. } = self;
            let more =
                role.admit(admission, &mut Inputs { node, validated, facts, health }, Some(News::default()));
            return ([admitted.changed, more.changed].concat(), true);
        }
        (admitted.changed, admitted.is_measured)
    }

    fn has_saved_left_out(&self) -> bool {
        (&self.saved.1.networks, &self.saved.1.nics) == (&self.facts.black_holes, &self.refused_nics)
    }

    pub(super) fn save(&mut self, changed: &[Changed]) {
        let Some(position) = &self.position else { return };
        let mut of_left_out = Ok(());
        if !self.has_saved_left_out() || self.unsaved.is_some() {
            self.saved.1 =
                LeftOut { networks: self.facts.black_holes.clone(), nics: self.refused_nics.clone() };
            of_left_out = self.saved.1.save(&self.state_dir);
        }
        let saved = self.journal.save(self.validated.goal(), changed, position).and(of_left_out);
        self.unsaved = saved.err().map(|error| format!("{error}; a restart would use an older goal"));
        self.saved.0 = Some(position.clone());
    }
}
