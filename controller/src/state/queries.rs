//! Diagnostic queries that have been sent to nodes, and wait for their answers.

use std::collections::HashMap;

use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::Answer;
use tokio::sync::oneshot;

/// The queries by their identifiers, each with the only node that may answer it.
#[derive(Default)]
pub struct PendingQueries(HashMap<String, (ResourceRef, oneshot::Sender<Answer>)>);

impl PendingQueries {
    /// Registers a query for `node`. Returns its identifier, and the receiver on which its answer will arrive.
    pub fn begin(&mut self, node: &ResourceRef) -> (String, oneshot::Receiver<Answer>) {
        let ((asker, answer), id) = (oneshot::channel(), uuid::Uuid::new_v4().to_string());
        self.0.insert(id.clone(), (node.clone(), asker));
        (id, answer)
    }

    pub fn take_answer(&mut self, from: &ResourceRef, id: &str, answer: Answer) {
        if self.0.get(id).is_some_and(|(node, _)| node == from)
            && let Some((_, asker)) = self.0.remove(id)
        {
            // The asker may have given up.
            let _ = asker.send(answer);
        }
    }

    /// Forgets the queries whose askers have given up.
    pub fn drop_abandoned(&mut self) {
        self.0.retain(|_, (_, asker)| !asker.is_closed());
    }
}
