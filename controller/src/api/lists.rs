//! GET of a list, whole or in pages of `$top`.
//!
//! A `nextLink` names the last identifier of its page and not an offset, so a write between two pages does not shift
//! the next one.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use southd_protocol::text::quoted;
use southd_protocol::tree::{Address, id_of};
use southd_protocol::{Code, Document, Id, Kind};
use tokio::sync::MutexGuard;

use super::call::Call;
use super::error::ApiError;
use super::paths::escaped;
use super::query::{SKIP_TOKEN, TOP};
use super::render::View;
use super::reply::Content;
use crate::shared::scan_chunk;
use crate::state::ControllerState;

const OPENING: &str = "{\"value\":[";

struct Page {
    top: usize,
    after: Option<Id>,
    /// What a `nextLink` has before its token.
    link: String,
}

impl Page {
    fn of(call: &Call<'_>) -> Result<Self, ApiError> {
        let refuse = |name, text: &str, what| {
            ApiError::bad(Code::InvalidParameterValue, format!("{name} {} is not {what}", quoted(text)))
        };
        let top = call.parameter(TOP).map_or(Ok(usize::MAX), |text| {
            text.parse().ok().filter(|top| *top > 0).ok_or_else(|| refuse(TOP, &text, "a positive number"))
        })?;
        let after = call
            .parameter(SKIP_TOKEN)
            .map(|text| text.parse().map_err(|_| refuse(SKIP_TOKEN, &text, "one from a nextLink")));
        let link = format!("{}{}?$top={top}&$skipToken=", call.origin(), call.head.uri.path());
        Ok(Self { top, after: after.transpose()?, link })
    }

    /// What follows the last resource.
    fn closing(&self, has_more: bool) -> String {
        let last = self.after.as_ref().filter(|_| has_more);
        let link = last.map(|last| format!("{}{}", self.link, escaped(last.as_str())));
        format!("],\"nextLink\":{}}}", json!(link.unwrap_or_default()))
    }
}

/// A page of resources that are all at hand.
pub fn paged<T>(
    call: &Call<'_>,
    mut all: Vec<(Id, T)>,
    show: impl Fn(&Id, T) -> Value,
) -> Result<Content, ApiError> {
    let mut page = Page::of(call)?;
    all.retain(|(id, _)| Some(id) > page.after.as_ref());
    all.sort_by(|one, other| one.0.cmp(&other.0));
    let has_more = all.len() > page.top;
    all.truncate(page.top);
    page.after = all.last().map(|(id, _)| id.clone());
    let all: Vec<_> = all.into_iter().map(|(id, item)| show(&id, item).to_string()).collect();
    Ok(Content::Text(format!("{OPENING}{}{}", all.join(","), page.closing(has_more)).into()))
}

pub fn of_children(call: &Call<'_>, parent: &Address, list: &'static str) -> Result<Content, ApiError> {
    let view = View::of_list(&call.state(), parent, list);
    let Some(Value::Array(children)) = view.and_then(View::finish) else {
        return Err(ApiError::missing(parent));
    };
    paged(call, children.into_iter().filter_map(|json| Some((id_of(&json)?, json))).collect(), |_, json| json)
}

/// The text of a list of one type, in pieces. The lock is released between them.
struct Pieces {
    kind: Kind,
    page: Page,
    /// What goes before the next resource.
    separator: &'static str,
    is_done: bool,
}

impl Pieces {
    fn next(&mut self, state: MutexGuard<'_, ControllerState>) -> String {
        let page = &mut self.page;
        let look = |state: &ControllerState, document: &Arc<Document>| {
            View::of(state, &document.reference.clone().into())
        };
        let (views, has_more) = scan_chunk(&state, self.kind, &mut page.after, page.top, look);
        drop(state);
        page.top -= views.len();
        let mut text = String::new();
        for shown in views.into_iter().filter_map(|view| view?.finish()) {
            text += std::mem::replace(&mut self.separator, ",");
            text += &shown.to_string();
        }
        self.is_done = !has_more || page.top == 0;
        text.extend(self.is_done.then(|| page.closing(has_more)));
        text
    }
}

pub fn of_type(call: &Call<'_>, kind: Kind) -> Result<Content, ApiError> {
    let mut pieces = Pieces { kind, page: Page::of(call)?, separator: "", is_done: false };
    let first = format!("{OPENING}{}", pieces.next(call.state()));
    if pieces.is_done {
        return Ok(Content::Text(first.into()));
    }
    let rest = stream::unfold((pieces, call.api.shared.clone()), |(mut pieces, shared)| async move {
        if pieces.is_done {
            return None;
        }
        let state = shared.lock().await;
        Some((tokio::task::block_in_place(|| pieces.next(state)), (pieces, shared)))
    });
    Ok(Content::Text(Body::from_stream(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>))))
}
