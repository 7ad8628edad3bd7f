//! Splits a JSON text into its members and items without parsing them. Each part is a slice of the text, which must be
//! valid JSON.
//!
//! serde_json's `RawValue` would do this, but it refuses the key that `plain_json` describes.

use serde::de::IgnoredAny;

/// The characters that JSON treats as white space.
pub(super) const WHITESPACE: [char; 4] = [' ', '\t', '\r', '\n'];

/// One member of an object.
pub(super) struct Member<'a> {
    pub name: String,
    /// The name as it is written, with its quotes.
    pub key: &'a str,
    pub value: &'a str,
}

/// The items of an array, or an object's keys and values in turn. Any other value has no parts.
fn parts(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = text.strip_prefix(['[', '{']).unwrap_or_default();
    std::iter::from_fn(move || {
        let start = rest.trim_start_matches(|it| WHITESPACE.contains(&it) || it == ',' || it == ':');
        let mut values = serde_json::Deserializer::from_str(start).into_iter::<IgnoredAny>();
        // The closing bracket is no value, and so ends the parts.
        values.next()?.ok()?;
        let (part, after) = start.split_at_checked(values.byte_offset())?;
        rest = after;
        Some(part)
    })
}

/// The items of a list. PowerShell writes a list of one as the bare item, and one of none as `null`.
pub(super) fn items(text: &str) -> Vec<&str> {
    match text {
        "null" => Vec::new(),
        _ if text.starts_with('[') => parts(text).collect(),
        _ => vec![text],
    }
}

/// The members of an object. Any other value has none.
pub(super) fn members(text: &str) -> Vec<Member<'_>> {
    let mut parts = parts(if text.starts_with('{') { text } else { "" });
    let member = || {
        let (key, value) = parts.next().zip(parts.next())?;
        Some(Member { name: serde_json::from_str(key).unwrap_or_else(|_| key.into()), key, value })
    };
    std::iter::from_fn(member).collect()
}

/// The member that the reader would use for `name`: the last that matches in any letter case, preferring one that is
/// not `null`.
pub(super) fn member<'a, 'b>(members: &'b [Member<'a>], name: &str) -> Option<&'b Member<'a>> {
    members.iter().filter(|it| it.name.eq_ignore_ascii_case(name)).max_by_key(|it| it.value != "null")
}
