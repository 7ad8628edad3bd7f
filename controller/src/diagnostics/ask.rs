//! Sends a diagnostic query to one node, and waits for its answer.

use std::time::Duration;

use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::{Answer, Inquiry};
use southd_protocol::text::OneLine;

use crate::shared::SharedState;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

/// The error says why there is no answer.
pub async fn ask(shared: &SharedState, node: &ResourceRef, inquiry: Inquiry) -> Result<Answer, String> {
    let answer = shared.lock().await.ask(node, inquiry).ok_or_else(|| format!("{node} is not connected"))?;
    match tokio::time::timeout(ANSWER_TIMEOUT, answer).await {
        Ok(Ok(Answer::Failed { message })) => Err(format!("{node}: {}", OneLine(&message))),
        Ok(Ok(answer)) => Ok(answer),
        _ => Err(format!("{node} has not answered in {ANSWER_TIMEOUT:?}; its release may be too old")),
    }
}

/// The error for an answer of the wrong kind.
pub fn wrong_answer(node: &ResourceRef) -> String {
    format!("{node} has answered another question")
}
