//! GET, PUT, PATCH and DELETE, the same for every type and every depth.

use std::sync::Arc;

use axum::http::{HeaderMap, Method, StatusCode, header};
use serde_json::{Value, json};
use southd_protocol::tree::Address;
use southd_protocol::{Code, Document, Id, Kind, Problem, edit, read, secrets};

use super::render::View;
use super::{ApiError, Call, Content, Reply, envelope, member};
use crate::fabric::{Change, Fabric, Failure};

fn view(fabric: &Fabric, address: &Address) -> Option<Content> {
    View::of(fabric, address).map(Content::from)
}

/// A Network Controller always has these two, so clients read or patch them before they write them.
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
    let view = View::of(&call.fabric(), address);
    let shown = view.and_then(View::finish).or_else(|| defaults(address));
    shown.map(Content::from).ok_or_else(|| ApiError::missing(address))
}

pub fn write(call: &Call<'_>, address: &Address) -> Reply {
    let is_delete = call.head.method == Method::DELETE;
    let body = (!is_delete).then(|| object(call, address)).transpose();
    let act = |fabric: &mut Fabric| match body.clone()? {
        Some(body) => put(call, fabric, address, body),
        None => delete(call, fabric, address),
    };
    call.perform(act, |fabric| view(fabric, address).filter(|_| !is_delete))
}

fn object(call: &Call<'_>, address: &Address) -> Result<Value, ApiError> {
    let not_object = || Problem::error(Code::InvalidJson, "", "is not a JSON object");
    let body =
        read::json(&call.body).and_then(|body| if body.is_object() { Ok(body) } else { Err(not_object()) });
    body.map_err(|problem| ApiError::invalid(vec![problem.at(None, Some(&address.top))]))
}

/// With its secrets, and without what is reported.
fn stored(fabric: &Fabric, address: &Address) -> Option<Value> {
    Some(address.find(&mut fabric.goal().document(&address.top)?.to_value())?.take())
}

fn put(call: &Call<'_>, fabric: &mut Fabric, address: &Address, mut body: Value) -> Result<Reply, ApiError> {
    let (before, is_patch) = (stored(fabric, address), call.head.method == Method::PATCH);
    let (status, etag) = match before {
        Some(_) => (StatusCode::OK, fabric.etag(address)),
        None => (StatusCode::CREATED, None),
    };
    let was_read = is_patch || address.list().is_some() || member(&body, "etag").is_some();
    if is_patch {
        let mut patched = before.or_else(|| defaults(address)).ok_or_else(|| ApiError::missing(address))?;
        // They are put back later, but only where the patch leaves them secret.
        secrets::redact(address.top.kind, &mut patched);
        edit::merge(&mut patched, &body);
        body = patched;
    }
    check_preconditions(&call.head.headers, etag.as_deref())?;
    let document = match address.list() {
        None => read::resource(address.top.clone(), body, None).into_result().map_err(ApiError::invalid)?,
        Some(_) => spliced(fabric, address, Some(named(address, body)?))?,
    };
    call.expect(fabric, status);
    let child = address.list().map(|_| address);
    fabric.change(&Change { put: &[document], was_read, child, ..Change::default() })?;
    tracing::info!("{} put {address}", call.operator);
    Ok(Reply(status, view(fabric, address).unwrap_or(Content::Nothing)))
}

/// A child's name is that of its path.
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

/// The top-level resource with this child, or without it.
fn spliced(fabric: &Fabric, address: &Address, child: Option<Value>) -> Result<Arc<Document>, ApiError> {
    let mut json = fabric.goal().document(&address.top).map(|top| top.to_value()).unwrap_or_default();
    if json.is_null() || address.splice(&mut json, child).is_none() {
        return Err(precondition_failed(format!(
            "there is no {}",
            address.parent().as_ref().unwrap_or(address)
        )));
    }
    read::resource(address.top.clone(), json, None).into_result().map_err(ApiError::invalid)
}

fn delete(call: &Call<'_>, fabric: &mut Fabric, address: &Address) -> Result<Reply, ApiError> {
    if stored(fabric, address).is_none() {
        return Ok(Reply(StatusCode::NO_CONTENT, Content::Nothing));
    }
    check_preconditions(&call.head.headers, fabric.etag(address).as_deref())?;
    if address.list().is_none() {
        fabric.change(&Change { delete: std::slice::from_ref(&address.top), ..Change::default() })?;
    } else {
        fabric
            .goal()
            .objection_to_deleting(address)
            .map_or(Ok(()), |problem| Err(Failure::InUse(problem)))?;
        let put = &[spliced(fabric, address, None)?];
        fabric.change(&Change { put, was_read: true, child: Some(address), ..Change::default() })?;
    }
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
