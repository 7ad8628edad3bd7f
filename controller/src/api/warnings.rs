//! HTTP `Warning` headers, which tell a client that its write has properties that southd does not know.

use axum::http::{HeaderValue, header};
use axum::response::Response;
use southd_protocol::read::{Entry, Reading};
use southd_protocol::{Document, Problem};

/// Clients limit the size of headers, so only the first few are named, and those cut short.
const NAMED: usize = 10;
const LONGEST: usize = 300;

pub fn of(document: &Document) -> Vec<String> {
    texts(document.warnings.iter(), Problem::cause)
}

/// Each also names its resource.
pub fn of_many(reading: &Reading) -> Vec<String> {
    texts(reading.problems.iter().chain(reading.entries.iter().flat_map(Entry::problems)), Problem::to_string)
}

fn texts<'a>(problems: impl Iterator<Item = &'a Problem>, text: fn(&Problem) -> String) -> Vec<String> {
    let mut unknown = problems.filter(|problem| problem.is_unknown());
    let mut texts: Vec<_> =
        unknown.by_ref().take(NAMED).map(|it| text(it).chars().take(LONGEST).collect()).collect();
    if let more @ 1.. = unknown.count() {
        texts.push(format!("and {more} more unknown properties"));
    }
    texts
}

/// 299 is the code for a warning that lasts (RFC 7234, 5.5.7). Its text is a quoted string of printable ASCII.
pub fn add(response: &mut Response, texts: &[String]) {
    for text in texts {
        let ascii: String =
            text.chars().map(|it| if it.is_ascii_graphic() || it == ' ' { it } else { '?' }).collect();
        let quoted = ascii.replace('\\', "\\\\").replace('"', "\\\"");
        if let Ok(value) = HeaderValue::try_from(format!("299 - \"{quoted}\"")) {
            response.headers_mut().append(header::WARNING, value);
        }
    }
}
