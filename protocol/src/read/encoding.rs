//! Decodes and encodes goal files, which may be UTF-8 or UTF-16, with or without a byte-order mark.

use std::borrow::Cow;

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// Detects a text's encoding. It also returns the byte-order mark, and the bytes after that.
fn detect(bytes: &[u8]) -> Result<(Encoding, &[u8], &[u8]), String> {
    // JSON begins with an ASCII character, so a zero beside it shows UTF-16 and its byte order.
    let (encoding, mark) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("is UTF-32 or binary; save it as UTF-8 or UTF-16".into());
        }
        [0xef, 0xbb, 0xbf, ..] => (Encoding::Utf8, 3),
        [0xff, 0xfe, ..] => (Encoding::Utf16Le, 2),
        [0xfe, 0xff, ..] => (Encoding::Utf16Be, 2),
        [_, 0, ..] => (Encoding::Utf16Le, 0),
        [0, _, ..] => (Encoding::Utf16Be, 0),
        _ => (Encoding::Utf8, 0),
    };
    let (mark, rest) = bytes.split_at(mark);
    Ok((encoding, mark, rest))
}

pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    match detect(bytes)? {
        (Encoding::Utf8, _, rest) => utf8(rest),
        (Encoding::Utf16Le, _, rest) => utf16(rest, u16::from_le_bytes),
        (Encoding::Utf16Be, _, rest) => utf16(rest, u16::from_be_bytes),
    }
}

/// Encodes `text` with the encoding and the byte-order mark of `original`.
pub(super) fn encode_like(original: &[u8], text: &str) -> Result<Vec<u8>, String> {
    let (encoding, mark, _) = detect(original)?;
    let mut bytes = mark.to_vec();
    match encoding {
        Encoding::Utf8 => bytes.extend(text.as_bytes()),
        Encoding::Utf16Le => bytes.extend(text.encode_utf16().flat_map(u16::to_le_bytes)),
        Encoding::Utf16Be => bytes.extend(text.encode_utf16().flat_map(u16::to_be_bytes)),
    }
    Ok(bytes)
}

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    str::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
        let line = 1 + bytes.iter().take(error.valid_up_to()).filter(|byte| **byte == b'\n').count();
        format!("is not UTF-8 in line {line}; save it as UTF-8 or UTF-16")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, String> {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .map(Cow::Owned)
        .ok_or_else(|| "is damaged or cut-off UTF-16".into())
}
