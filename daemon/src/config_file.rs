//! A daemon's TOML configuration file, with errors that name the line and the key.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use southd_protocol::text::OneLine;
use toml::de::{DeTable, DeValue};

const FILE_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    #[error("cannot read {path:?}: {source}")]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("{0:?} is larger than 1 MiB")]
    TooLarge(PathBuf),
    #[error(
        "{path:?} is in {encoding}, and TOML must be UTF-8; save it as UTF-8, or convert it with `iconv -f {encoding} -t UTF-8`"
    )]
    Encoding { path: PathBuf, encoding: &'static str },
    #[error("{path:?}, line {line}: {}", OneLine(message))]
    Invalid { path: PathBuf, line: usize, message: String },
}

/// Reads the file as a `T`, leaving out the top-level keys that are not `wanted`.
pub fn read_config<T: DeserializeOwned>(path: &Path, wanted: fn(&str) -> bool) -> Result<T, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|source| ConfigError::Unreadable { path: path.into(), source })?;
    if bytes.len() as u64 > FILE_BYTES {
        return Err(ConfigError::TooLarge(path.into()));
    }
    if let Some(encoding) = wide_encoding(&bytes) {
        return Err(ConfigError::Encoding { path: path.into(), encoding });
    }
    let invalid = |at: usize, message: String| {
        let line = 1 + bytes.iter().take(at).filter(|byte| **byte == b'\n').count();
        ConfigError::Invalid { path: path.into(), line, message }
    };
    let start = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
    let text = str::from_utf8(&bytes)
        .map_err(|error| invalid(error.valid_up_to(), "it is not UTF-8; save the file as UTF-8".into()))?;
    let mut table = DeTable::parse(text).map_err(|error| {
        let hint = pasted_character(text, start(&error)).map(|it| format!("; the line has {it}"));
        invalid(start(&error), format!("{}{}", error.message(), hint.unwrap_or_default()))
    })?;
    *table.get_mut() =
        std::mem::take(table.get_mut()).into_iter().filter(|(key, _)| wanted(key.get_ref())).collect();
    T::deserialize(toml::Deserializer::from(table.clone())).map_err(|error| {
        let setting = error.span().and_then(|span| setting_at(table.get_ref(), &span));
        let message = setting.map(|(key, value)| explain(&key, value, error.message()));
        invalid(start(&error), message.unwrap_or_else(|| error.message().into()))
    })
}

/// Names the encoding of a file in UTF-16 or UTF-32. It shows in the byte-order mark, or else in the zeros beside
/// the first character, which in TOML is ASCII.
fn wide_encoding(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Some("UTF-32"),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Some("UTF-16"),
        [1..=0x7f, 0, 0, 0, ..] => Some("UTF-32LE"),
        [0, 0, 0, 1..=0x7f, ..] => Some("UTF-32BE"),
        [1..=0x7f, 0, ..] => Some("UTF-16LE"),
        [0, 1..=0x7f, ..] => Some("UTF-16BE"),
        _ => None,
    }
}

/// Describes a character on the line of byte `at` that only looks like a space or a quote. Such characters come
/// with text that is pasted from a web page or a document.
fn pasted_character(text: &str, at: usize) -> Option<&'static str> {
    let start = text.get(..at)?.rfind('\n').map_or(0, |end| end + 1);
    text.get(start..)?.lines().next()?.chars().find_map(|character| match character {
        '\u{a0}' | '\u{202f}' => Some("a no-break space, which must be a plain one"),
        '\u{2018}'..='\u{201e}' => Some("curly quotes, which must be straight ones"),
        _ => None,
    })
}

/// The innermost value that holds `span`, and its dotted key.
fn setting_at<'a>(table: &'a DeTable<'a>, span: &Range<usize>) -> Option<(String, &'a DeValue<'a>)> {
    table.iter().find_map(|(key, value)| {
        match value.get_ref().as_table().and_then(|it| setting_at(it, span)) {
            Some((inner, value)) => Some((format!("{}.{inner}", key.get_ref()), value)),
            None => value.span().contains(&span.start).then(|| (key.get_ref().to_string(), value.get_ref())),
        }
    })
}

/// serde's message, with the key, and with words in place of Rust's types.
fn explain(key: &str, value: &DeValue<'_>, message: &str) -> String {
    let Some((found, expected)) = message.rsplit_once(", expected ") else {
        return format!("{key}: {message}");
    };
    let number = |least: u8, bits: &str| {
        let most = u64::MAX.checked_shr(64_u32.checked_sub(bits.parse().ok()?)?)?;
        Some(format!("a whole number from {least} to {most}"))
    };
    let words = match expected {
        "a boolean" => Some("true or false".into()),
        "a string" | "path string" => Some("text in quotes".into()),
        _ => (expected.strip_prefix("a nonzero u").and_then(|bits| number(1, bits)))
            .or_else(|| number(0, expected.strip_prefix('u')?)),
    };
    let (Some(words), Some((_, found))) = (words, found.split_once(": ")) else {
        return format!("{key}: {message}");
    };
    let fits_unquoted = |text: &&str| match expected {
        "a boolean" => text.parse::<bool>().is_ok(),
        _ => text.parse::<u64>().is_ok(),
    };
    match value.as_str().filter(fits_unquoted) {
        Some(text) => format!("{key} must be {words}; write it without quotes: {key} = {text}"),
        None => format!("{key} must be {words}, not the {found}"),
    }
}
