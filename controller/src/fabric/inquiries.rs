//! Questions for nodes. One for another controller's node goes by that controller, and its answer comes with the node's other news.

use std::collections::HashMap;

use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::{Answer, Inquiry};
use tokio::sync::oneshot;

use super::Fabric;

/// By their identifiers, each with the node that alone may answer it.
#[derive(Default)]
pub(super) struct Inquiries(HashMap<String, (ResourceRef, oneshot::Sender<Answer>)>);

impl Inquiries {
    pub(super) fn settle(&mut self, from: &ResourceRef, id: &str, answer: Answer) {
        if self.0.get(id).is_some_and(|(node, _)| node == from)
            && let Some((_, asker)) = self.0.remove(id)
        {
            // It may have given up.
            let _ = asker.send(answer);
        }
    }

    pub(super) fn tick(&mut self) {
        self.0.retain(|_, (_, asker)| !asker.is_closed());
    }
}

impl Fabric {
    /// `None` if the node is away.
    pub fn ask(&mut self, node: &ResourceRef, inquiry: Inquiry) -> Option<oneshot::Receiver<Answer>> {
        let ((asker, answer), id) = (oneshot::channel(), uuid::Uuid::new_v4().to_string());
        self.is_connected(node).then_some(())?;
        self.inquiries.0.insert(id.clone(), (node.clone(), asker));
        match self.is_local(node) {
            true => drop(self.pass_on_inquiry(node, id, inquiry)),
            false => self.ask_by_fleet(node, id, inquiry),
        }
        Some(answer)
    }
}
