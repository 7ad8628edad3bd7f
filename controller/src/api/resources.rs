//! GET, PUT and DELETE of top-level resources, the same for every type.

use axum::Json;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use southd_channel::Identity;
use southd_protocol::{Code, Kind, ResourceRef, read};

use super::ApiError;
use super::render::render;
use crate::fabric::{Fabric, Shared};

pub fn list(fabric: &Fabric, kind: Kind) -> Response {
    let resources: Vec<_> = fabric.goal().of_kind(kind).map(|document| render(fabric, document)).collect();
    Json(json!({"value": resources, "nextLink": ""})).into_response()
}

pub fn get(fabric: &Fabric, reference: &ResourceRef) -> Result<Response, ApiError> {
    let missing = || ApiError::new(StatusCode::NOT_FOUND, Code::NotFound, format!("there is no {reference}"));
    let mut response =
        Json(render(fabric, fabric.goal().document(reference).ok_or_else(missing)?)).into_response();
    let etag = fabric.etag(reference).and_then(|etag| HeaderValue::try_from(etag).ok());
    response.headers_mut().extend(etag.map(|etag| (header::ETAG, etag)));
    Ok(response)
}

pub fn put(
    fabric: &Shared,
    reference: ResourceRef,
    headers: &HeaderMap,
    body: &[u8],
    operator: &Identity,
) -> Result<Response, ApiError> {
    let value =
        read::json(body).map_err(|problem| ApiError::invalid(vec![problem.at(None, Some(&reference))]))?;
    let was_read =
        value.as_object().is_some_and(|members| members.keys().any(|key| key.eq_ignore_ascii_case("etag")));
    let document = read::resource(reference.clone(), value, None).into_result().map_err(ApiError::invalid)?;
    let mut fabric = fabric.blocking_lock();
    let before = fabric.etag(&reference);
    check_preconditions(headers, before.as_deref())?;
    fabric.put(vec![document], was_read)?;
    tracing::info!("{operator} put {reference}");
    Ok((if before.is_some() { StatusCode::OK } else { StatusCode::CREATED }, get(&fabric, &reference)?)
        .into_response())
}

pub fn delete(
    fabric: &Shared,
    reference: &ResourceRef,
    headers: &HeaderMap,
    operator: &Identity,
) -> Result<Response, ApiError> {
    let mut fabric = fabric.blocking_lock();
    let Some(etag) = fabric.etag(reference) else { return Ok(StatusCode::NO_CONTENT.into_response()) };
    check_preconditions(headers, Some(&etag))?;
    fabric.delete(reference)?;
    tracing::info!("{operator} deleted {reference}");
    Ok(StatusCode::OK.into_response())
}

fn check_preconditions(headers: &HeaderMap, etag: Option<&str>) -> Result<(), ApiError> {
    let matches = |name| {
        let mut tags = headers.get(name)?.to_str().unwrap_or_default().split(',').map(str::trim);
        Some(etag.is_some_and(|etag| {
            tags.any(|tag| tag == "*" || tag.trim_start_matches("W/") == etag.trim_start_matches("W/"))
        }))
    };
    if matches(header::IF_MATCH) == Some(false) || matches(header::IF_NONE_MATCH) == Some(true) {
        let message =
            format!("the precondition does not hold; the resource's etag is {}", etag.unwrap_or("absent"));
        return Err(ApiError::new(StatusCode::PRECONDITION_FAILED, "PreconditionFailed", message));
    }
    Ok(())
}
