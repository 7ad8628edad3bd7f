//! The query of a request. A parameter that would change the answer is honoured or refused, never ignored.

use std::borrow::Cow;

use axum::http::Method;
use percent_encoding::percent_decode_str;
use southd_protocol::Code;
use southd_protocol::text::quoted;

use super::route::Route;
use super::{ApiError, Call};

pub const TOP: &str = "$top";
pub const SKIP_TOKEN: &str = "$skipToken";
pub const DRY_RUN: &str = "dryRun";
pub const PRUNE: &str = "prune";
pub const MAX_DELETES: &str = "maxDeletes";

/// What other APIs and southd itself use to select, page, rehearse or force, as `bare` spells it.
const MEANINGFUL: &str = "apply cascade check continuationtoken count cursor dryrun expand fields filter force format \
    limit marker maxdeletes maxpagesize name offset orderby page pagesize perpage preview prune recursive resourceid \
    search select simulate skip skiptoken sort strict top validate validateonly whatif";

/// A name without its letter case and punctuation.
fn bare(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}

fn honoured(method: &Method, route: &Route) -> &'static [&'static str] {
    match route {
        Route::Apply { .. } => &[DRY_RUN, PRUNE, MAX_DELETES],
        _ if route.is_list() && method == Method::GET => &[TOP, SKIP_TOKEN],
        // One resource fits into any page.
        _ if method == Method::GET => &[TOP],
        _ => &[],
    }
}

impl Call<'_> {
    fn parameters(&self) -> impl Iterator<Item = [Cow<'_, str>; 2]> {
        let pairs = self.head.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            [key, value].map(|text| percent_decode_str(text).decode_utf8_lossy())
        })
    }

    /// A parameter of the query, in any letter case.
    pub(super) fn parameter(&self, name: &str) -> Option<String> {
        self.parameters().find(|[key, _]| key.eq_ignore_ascii_case(name)).map(|[_, value]| value.into_owned())
    }

    /// Others pass, such as `api-version`, which clients add to every request.
    pub(super) fn check_query(&self, route: &Route) -> Result<(), ApiError> {
        let honoured = honoured(&self.head.method, route);
        let is_strict = matches!(route, Route::Apply { has_query: true });
        let is_meaningful = |name: &str| {
            name.trim_start().starts_with('$') || MEANINGFUL.split(' ').any(|it| it == bare(name))
        };
        for [name, value] in self.parameters() {
            let fault = if honoured.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
                if self.parameter(&name).is_some_and(|first| first == value) {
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
}
