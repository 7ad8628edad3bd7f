//! GET, PUT, PATCH and DELETE of one resource. They are the same for every type, and for children at any depth.

use std::sync::Arc;

use axum::http::{HeaderMap, Method, StatusCode, header};
use serde_json::{Value, json};
use southd_protocol::tree::Address;
use southd_protocol::{Code, Document, Id, Kind, Problem, edit, read, secrets};

use super::call::Call;
use super::error::ApiError;
use super::json::{envelope, member};
use super::render::View;
use super::reply::{Content, Reply};
use super::{operations, warnings};
use crate::state::{Change, ChangeError, Completion, ControllerState, is_same_version};

fn view(state: &ControllerState, address: &Address) -> Option<Content> {
    View::of(state, address).map(Content::from)
}

/// The default body of the two settings resources that a Network Controller always has. Clients read or patch them
/// before they have written them.
fn defaults(address: &Address) -> Option<Value> {
    let properties = match address.top.kind {
        Kind::VirtualNetworkManager => {
            json!({"distributedRouterState": "Enabled", "networkVirtualizationProtocol": "VXLAN"})
        }
        Kind::VirtualSwitchManager => json!({}),
        _ => return None,
    };
    Some(envelope(address.top.kind.name(), address.id().as_str(), properties))
}

pub fn get(call: &Call<'_>, address: &Address) -> Result<Content, ApiError> {
    let view = View::of(&call.state(), address);
    let shown = view.and_then(View::finish).or_else(|| defaults(address));
    shown.map(Content::from).ok_or_else(|| ApiError::missing(address))
}

/// A write that has been prepared without the lock, from the stored version of its top-level resource.
struct Draft {
    base: Option<Arc<Document>>,
    exists: bool,
    was_read: bool,
    /// The top-level resource afterwards, unless that is deleted.
    put: Result<Option<Arc<Document>>, ApiError>,
    completions: Vec<Completion>,
}

impl Draft {
    /// Prepares a write. With no `body` it is a DELETE.
    fn new(call: &Call<'_>, address: &Address, body: Option<&Value>, base: Option<Arc<Document>>) -> Self {
        let (is_patch, is_child) = (call.head.method == Method::PATCH, address.list().is_some());
        let mut top = base.as_ref().filter(|_| is_patch || is_child).map(|base| base.to_value());
        let before = top.as_mut().and_then(|top| address.find(top));
        let exists = if is_child { before.is_some() } else { base.is_some() };
        let was_read = is_patch || is_child || body.is_some_and(|body| member(body, "etag").is_some());
        let new = body.map(|body| match is_patch {
            true => patched(address, before.map(|it| it.clone()), body),
            false => body.clone(),
        });
        let put = match (new, is_child) {
            (None, false) => Ok(None),
            (Some(new), false) => read_top(address, new).map(Some),
            (new, true) => {
                let child = new.map(|new| named(address, new)).transpose();
                child.and_then(|child| spliced(top, address, child)).map(Some)
            }
        };
        Self { base, exists, was_read, put, completions: Vec::new() }
    }

    fn change(&self, state: &mut ControllerState, address: &Address) -> Result<(), ApiError> {
        let put = self.put.as_ref().map_err(Clone::clone)?.as_slice();
        let delete = if put.is_empty() { std::slice::from_ref(&address.top) } else { &[] };
        let (completions, was_read, child) =
            (&self.completions, self.was_read, address.list().map(|_| address));
        Ok(state
            .change(&Change { put, completions, delete, was_read, child, is_dry_run: false })
            .map(drop)?)
    }
}

pub fn write(call: &Call<'_>, address: &Address) -> Reply {
    let (shared, is_delete) = (&call.api.shared, call.head.method == Method::DELETE);
    let body = match (!is_delete).then(|| object(call, address)).transpose() {
        Ok(body) => body,
        Err(error) => return operations::perform(call, |_| Err(error.clone()), |_| None),
    };
    let users = (is_delete && address.list().is_some()).then(|| call.state().goal.all_users(&address.top));
    let objection = users.as_ref().and_then(|users| users.deletion_error(address));
    let base = shared.blocking_lock().goal.document(&address.top).cloned();
    let mut draft = Draft::new(call, address, body.as_ref(), base);
    if let Ok(put) = &draft.put {
        draft.completions = shared.complete(put.as_slice(), draft.was_read);
    }
    if let (Ok(Some(document)), false) = (&draft.put, is_delete) {
        let texts = call.warnings.get_or_init(|| warnings::of(document));
        texts.iter().for_each(|text| tracing::warn!("{}: {text}", address.top));
    }
    let act = |state: &mut ControllerState| {
        let base = state.goal.document(&address.top);
        let is_stale = !is_same_version(base, draft.base.as_ref());
        let fresh = is_stale.then(|| Draft::new(call, address, body.as_ref(), base.cloned()));
        let draft = fresh.as_ref().unwrap_or(&draft);
        if !is_delete {
            return put(call, state, address, draft);
        }
        let of_later_users =
            || state.goal.all_users(&address.top).since(users.as_ref()?).deletion_error(address);
        let objection = objection.clone().or_else(|| users.is_some().then(of_later_users).flatten());
        delete(call, state, address, draft, objection)
    };
    operations::perform(call, act, |state| view(state, address).filter(|_| !is_delete))
}

fn object(call: &Call<'_>, address: &Address) -> Result<Value, ApiError> {
    let not_object = || Problem::error(Code::InvalidJson, "", "is not a JSON object");
    let body =
        read::json(&call.body).and_then(|body| if body.is_object() { Ok(body) } else { Err(not_object()) });
    body.map_err(|problem| ApiError::invalid(vec![problem.at(None, Some(&address.top))]))
}

fn patched(address: &Address, before: Option<Value>, patch: &Value) -> Value {
    let mut patched = before.or_else(|| defaults(address)).unwrap_or_default();
    // Completion puts the secrets back, but only where the patch leaves them in secret properties.
    secrets::redact(address.top.kind, &mut patched);
    edit::merge(&mut patched, patch);
    patched
}

fn put(
    call: &Call<'_>,
    state: &mut ControllerState,
    address: &Address,
    draft: &Draft,
) -> Result<Reply, ApiError> {
    if call.head.method == Method::PATCH && !draft.exists && defaults(address).is_none() {
        return Err(ApiError::missing(address));
    }
    check_preconditions(&call.head.headers, state.goal.etag(address).filter(|_| draft.exists).as_deref())?;
    let status = if draft.exists { StatusCode::OK } else { StatusCode::CREATED };
    operations::expect_status(call, state, status);
    draft.change(state, address)?;
    tracing::info!("{} put {address}", call.operator);
    Ok(Reply(status, view(state, address).unwrap_or(Content::Nothing)))
}

/// Gives a child the `resourceId` in its path. It fails if the body has another.
fn named(address: &Address, mut child: Value) -> Result<Value, ApiError> {
    let given = member(&child, "resourceId").and_then(|id| id.as_str()?.parse::<Id>().ok());
    if given.is_some_and(|given| given != *address.id()) {
        return Err(ApiError::bad(
            Code::InvalidResourceName,
            format!("resourceId does not agree with {address}"),
        ));
    }
    edit::merge(&mut child, &json!({"resourceId": address.id(), "resourceRef": null}));
    Ok(child)
}

fn read_top(address: &Address, json: Value) -> Result<Arc<Document>, ApiError> {
    read::resource(address.top.clone(), json, None).into_result().map_err(ApiError::invalid)
}

/// The top-level resource with this child, or without it.
fn spliced(top: Option<Value>, address: &Address, child: Option<Value>) -> Result<Arc<Document>, ApiError> {
    let spliced = top.and_then(|mut top| address.splice(&mut top, child).map(|()| top));
    let orphan =
        || precondition_failed(format!("there is no {}", address.parent().as_ref().unwrap_or(address)));
    read_top(address, spliced.ok_or_else(orphan)?)
}

/// `objection` is why a child may not go. For a top-level resource, the change itself finds that out.
fn delete(
    call: &Call<'_>,
    state: &mut ControllerState,
    address: &Address,
    draft: &Draft,
    objection: Option<Problem>,
) -> Result<Reply, ApiError> {
    if !draft.exists {
        return Ok(Reply(StatusCode::NO_CONTENT, Content::Nothing));
    }
    check_preconditions(&call.head.headers, state.goal.etag(address).as_deref())?;
    objection.map_or(Ok(()), |problem| Err(ChangeError::InUse(problem)))?;
    draft.change(state, address)?;
    tracing::info!("{} deleted {address}", call.operator);
    Ok(Content::Nothing.into())
}

fn precondition_failed(message: String) -> ApiError {
    ApiError::new(StatusCode::PRECONDITION_FAILED, "PreconditionFailed", message)
}

pub fn check_preconditions(headers: &HeaderMap, etag: Option<&str>) -> Result<(), ApiError> {
    let bare = |tag: &'_ str| tag.trim().trim_start_matches("W/").trim_matches('"').to_owned();
    let matches = |name| {
        let given = String::from_utf8_lossy(headers.get(name)?.as_bytes());
        let tags: Vec<_> = given.split(',').map(bare).filter(|tag| !tag.is_empty()).collect();
        (!tags.is_empty())
            .then(|| etag.is_some_and(|etag| tags.iter().any(|tag| tag == "*" || *tag == bare(etag))))
    };
    if matches(header::IF_MATCH) == Some(false) || matches(header::IF_NONE_MATCH) == Some(true) {
        let etag = etag.unwrap_or("absent");
        return Err(precondition_failed(format!(
            "the precondition does not hold; the resource's etag is {etag}"
        )));
    }
    Ok(())
}
