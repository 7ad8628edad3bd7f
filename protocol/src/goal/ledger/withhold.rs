//! Refusing a valid resource for a reason of the node's own, such as a full table.

use std::sync::Arc;

use super::{Ledger, Refusal};
use crate::goal::Changed;
use crate::{Document, Problem, ResourceRef};

impl Ledger {
    /// The refused resources that are valid on their own, such as the NICs of a network that is withheld.
    pub fn waiting(&self) -> impl Iterator<Item = &Arc<Document>> {
        self.refusals.values().filter_map(|refusal| refusal.document.as_ref())
    }

    /// Takes back the latest change, which must name each resource once. What was refused stays noted.
    pub fn undo(&mut self, changed: &[Changed]) {
        self.goal.undo(changed);
    }

    /// Makes a change that `undo` took back, without the resources that are `withheld`. It allocates nothing.
    ///
    /// Those stay refused until `amend` or `replace` names them again.
    pub fn redo(
        &mut self,
        put: Vec<Arc<Document>>,
        delete: &[ResourceRef],
        withheld: impl IntoIterator<Item = (ResourceRef, Problem)>,
    ) -> Vec<Changed> {
        for document in &put {
            self.refusals.remove(&document.reference);
        }
        for (reference, problem) in withheld {
            self.refusals.insert(reference, Refusal { problems: vec![problem], document: None });
        }
        self.apply(put, delete)
    }
}
