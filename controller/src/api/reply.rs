//! A handler's answer, and its conversion to an HTTP response.

use axum::body::Body;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use serde_json::Value;

use super::error::ApiError;
use super::render::View;

pub enum Content {
    Nothing,
    Json(Value),
    /// JSON that takes long to make, and so is made after the lock is released.
    Later(Box<dyn FnOnce() -> Option<Value>>),
    /// JSON that is too large to be held as a `Value`.
    Text(Body),
}

pub struct Reply(pub StatusCode, pub Content);

impl From<Value> for Content {
    fn from(json: Value) -> Self {
        Self::Json(json)
    }
}

impl From<View> for Content {
    fn from(view: View) -> Self {
        Self::Later(Box::new(|| view.finish()))
    }
}

impl From<Content> for Reply {
    fn from(content: Content) -> Self {
        Self(StatusCode::OK, content)
    }
}

impl From<ApiError> for Reply {
    fn from(error: ApiError) -> Self {
        Self(error.0, error.body().into())
    }
}

impl Reply {
    /// The body as JSON. It may take long, so call it without the lock.
    pub fn json(&mut self) -> Option<&Value> {
        self.1 = match std::mem::replace(&mut self.1, Content::Nothing) {
            Content::Later(make) => make().map_or(Content::Nothing, Content::Json),
            other => other,
        };
        if let Content::Json(json) = &self.1 { Some(json) } else { None }
    }

    pub fn into_response(mut self) -> Response {
        let mut response = Response::default();
        *response.status_mut() = self.0;
        let etag = self.json().and_then(|json| HeaderValue::try_from(json["etag"].as_str()?).ok());
        response.headers_mut().extend(etag.map(|etag| (header::ETAG, etag)));
        *response.body_mut() = match self.1 {
            Content::Json(json) => json.to_string().into(),
            Content::Text(body) => body,
            Content::Nothing | Content::Later(_) => return response,
        };
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        response
    }
}
