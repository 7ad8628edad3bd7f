//! From the source's news to a plan that fits, and a goal on disk.

use std::time::Instant;

use southd_plan::{Inputs, News};
use southd_protocol::goal::Changed;

use super::agent::{Agent, step};
use crate::store::left_out::LeftOut;

/// A try of what is withheld is followed by a rest that is so many times as long, so it cannot keep the agent busy.
const REST_PER_TRY: u32 = 10;

impl Agent {
    /// Plans as much of the news as fits, and gives the changes of the goal that came of it.
    /// They are saved before they are applied, so the disk is never behind the kernel.
    pub(super) fn admit(&mut self) -> Vec<Changed> {
        let news = std::mem::take(&mut self.news);
        if !step!(self).has_goal {
            return Vec::new();
        }
        let is_first = self.admission.used().is_empty();
        // It gets a step of its own, so that no news waits for it.
        let is_retry_due = news.is_empty() && self.admission.may_fit() && Instant::now() >= self.retry_at;
        let (mut changed, mut is_new) = self.plan(Some(news));
        if is_retry_due {
            let started = Instant::now();
            changed.extend(self.plan(None).0);
            is_new = true;
            self.retry_at = Instant::now() + started.elapsed() * REST_PER_TRY;
        }
        if is_new {
            self.networks.update(&self.admission, self.ledger.goal(), &changed);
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

    /// Gives the changes, and whether the plan's entries may be others now.
    fn plan(&mut self, news: Option<News>) -> (Vec<Changed>, bool) {
        let had_withheld = !self.admission.withheld().is_empty();
        let Self { node, ledger, facts, health, role, admission, .. } = self;
        let admitted = role.admit(admission, &mut Inputs { node, ledger, facts, health }, news);
        if admitted.is_measured && (had_withheld || !admission.withheld().is_empty()) {
            // The port of a NIC that is withheld is blocked, even where unknown ports are left alone.
            self.observe();
            let Self { node, ledger, facts, health, role, admission, .. } = self;
            let more =
                role.admit(admission, &mut Inputs { node, ledger, facts, health }, Some(News::default()));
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
        let saved = self.journal.save(self.ledger.goal(), changed, position).and(of_left_out);
        self.unsaved = saved.err().map(|error| format!("{error}; a restart would use an older goal"));
        self.saved.0 = Some(position.clone());
    }
}
