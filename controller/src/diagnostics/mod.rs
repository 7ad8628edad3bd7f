//! The work behind the API's `diagnostics` (section 3.1.5.22): asking the agents, and putting their answers together.

pub mod balancing;
pub mod connectivity;
pub mod state;

use std::time::Duration;

use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::{Answer, Inquiry};
use southd_protocol::text::OneLine;

use crate::fabric::Shared;

const PATIENCE: Duration = Duration::from_secs(20);

/// The error says why there is no answer.
async fn ask(fabric: &Shared, node: &ResourceRef, inquiry: Inquiry) -> Result<Answer, String> {
    let answer = fabric.lock().await.ask(node, inquiry).ok_or_else(|| format!("{node} is not connected"))?;
    match tokio::time::timeout(PATIENCE, answer).await {
        Ok(Ok(Answer::Failed { message })) => Err(format!("{node}: {}", OneLine(&message))),
        Ok(Ok(answer)) => Ok(answer),
        _ => Err(format!("{node} has not answered in {PATIENCE:?}; its release may be too old")),
    }
}

fn unfitting(node: &ResourceRef) -> String {
    format!("{node} has answered another question")
}
