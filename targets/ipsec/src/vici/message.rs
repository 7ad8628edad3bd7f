//! A VICI message, which is a tree of sections, values and lists, and its encoding.

use crate::Error;

const SECTION_START: u8 = 1;
const SECTION_END: u8 = 2;
const KEY_VALUE: u8 = 3;
const LIST_START: u8 = 4;
const LIST_ITEM: u8 = 5;
const LIST_END: u8 = 6;
/// The deepest nesting that is accepted. charon's own messages have at most five levels.
const MAX_DEPTH: usize = 16;

/// A VICI message. It may hold a secret, so it implements `Debug` only in tests.
#[derive(Clone, Default, PartialEq)]
#[cfg_attr(test, derive(Debug))]
pub struct Message(Vec<(String, Element)>);

#[derive(Clone, PartialEq)]
#[cfg_attr(test, derive(Debug))]
enum Element {
    Value(Vec<u8>),
    List(Vec<Vec<u8>>),
    Section(Message),
}

impl Message {
    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.0.push((name.into(), Element::Value(value.as_ref().into())));
        self
    }

    pub fn with_list(mut self, name: &str, items: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        self.0
            .push((name.into(), Element::List(items.into_iter().map(|item| item.as_ref().into()).collect())));
        self
    }

    pub fn with_section(mut self, name: &str, section: Self) -> Self {
        self.0.push((name.into(), Element::Section(section)));
        self
    }

    fn get(&self, name: &str) -> Option<&Element> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, element)| element)
    }

    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        if let Element::Value(value) = self.get(name)? { Some(value) } else { None }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.bytes(name)?).ok()
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.text(name)?.parse().ok()
    }

    /// The items of a list that are text.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        let items = if let Some(Element::List(items)) = self.get(name) { &items[..] } else { &[] };
        items.iter().filter_map(|item| str::from_utf8(item).ok())
    }

    pub fn section(&self, name: &str) -> Option<&Self> {
        if let Element::Section(section) = self.get(name)? { Some(section) } else { None }
    }

    pub fn sections(&self) -> impl Iterator<Item = (&str, &Self)> {
        self.0.iter().filter_map(|(name, element)| match element {
            Element::Section(section) => Some((name.as_str(), section)),
            _ => None,
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        for (name, element) in &self.0 {
            match element {
                Element::Value(value) => {
                    put_named(out, KEY_VALUE, name)?;
                    put_value(out, value)?;
                }
                Element::List(items) => {
                    put_named(out, LIST_START, name)?;
                    for item in items {
                        out.push(LIST_ITEM);
                        put_value(out, item)?;
                    }
                    out.push(LIST_END);
                }
                Element::Section(section) => {
                    put_named(out, SECTION_START, name)?;
                    section.encode(out)?;
                    out.push(SECTION_END);
                }
            }
        }
        Ok(())
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, Error> {
        Self::take(&mut bytes, 0).ok_or(Error::Malformed("a message is cut short, out of order or too deep"))
    }

    fn take(bytes: &mut &[u8], depth: usize) -> Option<Self> {
        let mut elements = Vec::new();
        loop {
            let kind = match bytes.split_off_first() {
                None => return (depth == 0).then_some(Self(elements)),
                Some(&SECTION_END) => return (depth > 0).then_some(Self(elements)),
                Some(kind) => *kind,
            };
            let name = take_name(bytes)?;
            let element = match kind {
                KEY_VALUE => Element::Value(take_value(bytes)?),
                LIST_START => Element::List(take_items(bytes)?),
                SECTION_START if depth < MAX_DEPTH => Element::Section(Self::take(bytes, depth + 1)?),
                _ => return None,
            };
            elements.push((name, element));
        }
    }
}

pub fn too_long() -> Error {
    Error::Refused("a setting is too long".into())
}

pub fn put_named(out: &mut Vec<u8>, kind: u8, name: &str) -> Result<(), Error> {
    out.extend([kind, u8::try_from(name.len()).map_err(|_| too_long())?]);
    out.extend(name.as_bytes());
    Ok(())
}

fn put_value(out: &mut Vec<u8>, value: &[u8]) -> Result<(), Error> {
    out.extend(u16::try_from(value.len()).map_err(|_| too_long())?.to_be_bytes());
    out.extend(value);
    Ok(())
}

/// Takes a name off the input. Invalid UTF-8 is replaced, as other programs' connections may have any bytes
/// in their names.
pub fn take_name(bytes: &mut &[u8]) -> Option<String> {
    let length = usize::from(*bytes.split_off_first()?);
    Some(String::from_utf8_lossy(bytes.split_off(..length)?).into_owned())
}

fn take_value(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let length = u16::from_be_bytes(bytes.split_off(..2)?.try_into().ok()?);
    Some(bytes.split_off(..usize::from(length))?.into())
}

fn take_items(bytes: &mut &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut items = Vec::new();
    loop {
        match *bytes.split_off_first()? {
            LIST_ITEM => items.push(take_value(bytes)?),
            LIST_END => return Some(items),
            _ => return None,
        }
    }
}
