//! The query string of a request. A parameter that would change the answer is honoured or refused, never ignored.

use std::borrow::Cow;

use axum::http::request::Parts;
use percent_encoding::percent_decode_str;
use southd_protocol::Code;
use southd_protocol::text::quoted;

use super::error::ApiError;

pub const TOP: &str = "$top";
pub const SKIP_TOKEN: &str = "$skipToken";
pub const DRY_RUN: &str = "dryRun";
pub const PRUNE: &str = "prune";
pub const MAX_DELETES: &str = "maxDeletes";

/// The parameters that southd or other APIs use for filters, paging, dry runs or force, as `bare` spells them.
const MEANINGFUL: &str = "apply cascade check continuationtoken count cursor dryrun expand fields filter force format \
    limit marker maxdeletes maxpagesize name offset orderby page pagesize perpage preview prune recursive resourceid \
    search select simulate skip skiptoken sort strict top validate validateonly whatif";

/// A name without its letter case and punctuation.
fn bare(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}

fn parameters(head: &Parts) -> impl Iterator<Item = [Cow<'_, str>; 2]> {
    let pairs = head.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        [key, value].map(|text| percent_decode_str(text).decode_utf8_lossy())
    })
}

/// A parameter of the query, in any letter case.
pub fn parameter(head: &Parts, name: &str) -> Option<String> {
    parameters(head).find(|[key, _]| key.eq_ignore_ascii_case(name)).map(|[_, value]| value.into_owned())
}

/// Refuses a parameter that looks meaningful and is not `honoured`. Others pass, such as `api-version`, which clients
/// add to every request, unless the route `is_strict`.
pub fn check(head: &Parts, honoured: &[&str], is_strict: bool) -> Result<(), ApiError> {
    let is_meaningful =
        |name: &str| name.trim_start().starts_with('$') || MEANINGFUL.split(' ').any(|it| it == bare(name));
    for [name, value] in parameters(head) {
        let fault = if honoured.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
            if parameter(head, &name).is_some_and(|first| first == value) {
                continue;
            }
            "has two values".into()
        } else if !is_strict && !is_meaningful(&name) {
            continue;
        } else if honoured.is_empty() {
            "is not supported; this request takes none".into()
        } else {
            format!("is not supported; this request takes {}", honoured.join(", "))
        };
        let message = format!("the query parameter {} {fault}", quoted(&name));
        return Err(ApiError::bad(Code::InvalidParameterValue, message));
    }
    Ok(())
}
