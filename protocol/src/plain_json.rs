//! A JSON parser that treats every key as plain text, which serde_json's own does not.
//!
//! In serde_json, an object that begins with the key `$serde_json::private::RawValue` must hold a string of JSON, which
//! replaces the object. Users choose the keys of tags, so anything that may hold a resource is parsed here. In what
//! southd stores and sends, the member `"": null` is put before that key, so that `RawValue` and older releases can
//! parse it too.

use std::cell::RefCell;
use std::fmt;

use serde::Serialize;
use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::map::Entry;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

/// The key that `Value`'s own parser does not take as text.
const RESERVED_KEY: &str = "$serde_json::private::RawValue";

/// A `Value` that is deserialized by this module's parser.
#[derive(serde::Deserialize)]
#[serde(transparent)]
pub struct PlainValue(#[serde(deserialize_with = "deserialize")] pub Value);

pub fn from_str(text: &str) -> serde_json::Result<Value> {
    with_repeated_key(text).map(|(value, _)| value)
}

/// Serializes a value so that any parser accepts it, and `from_str` returns the same value.
pub(crate) fn to_string(mut value: Value) -> String {
    let text = serde_json::to_string(&value).unwrap_or_default();
    if !text.contains(RESERVED_KEY) {
        return text;
    }
    escape_reserved_key(&mut value);
    value.to_string()
}

/// Serializes like `to_raw_value`, but also accepts the reserved key. A value that cannot be serialized gives `null`.
pub fn to_raw(value: &impl Serialize) -> Box<RawValue> {
    let guarded = |_| RawValue::from_string(to_string(serde_json::to_value(value)?));
    serde_json::value::to_raw_value(value).or_else(guarded).unwrap_or_default()
}

/// Adds an empty key to each object that has the reserved one. Keys are written in sorted order, so the reserved key is
/// then never first.
pub(crate) fn escape_reserved_key(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(escape_reserved_key),
        Value::Object(members) => {
            if members.contains_key(RESERVED_KEY) {
                members.entry("").or_insert(Value::Null);
            }
            members.values_mut().for_each(escape_reserved_key);
        }
        _ => {}
    }
}

/// Deserializes a `Value` with this module's parser, for use in `#[serde(deserialize_with)]`.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
    Plain { repeated: &RefCell::default() }.deserialize(deserializer)
}

/// Parses a text, and also returns the first key that an object has twice with different values. The last value is
/// kept.
pub(crate) fn with_repeated_key(text: &str) -> serde_json::Result<(Value, Option<String>)> {
    let (mut deserializer, repeated) = (serde_json::Deserializer::from_str(text), RefCell::default());
    let value = Plain { repeated: &repeated }.deserialize(&mut deserializer)?;
    deserializer.end()?;
    Ok((value, repeated.into_inner()))
}

#[derive(Clone, Copy)]
struct Plain<'a> {
    repeated: &'a RefCell<Option<String>>,
}

impl<'de> DeserializeSeed<'de> for Plain<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident($type:ty)),*) => {$(
        fn $visit<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Plain<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str),
        visit_string(String)
    );

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Value::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut members = Map::new();
        while let Some(key) = access.next_key::<String>()? {
            let value = access.next_value_seed(self)?;
            if key == RESERVED_KEY && members.get("").is_some_and(Value::is_null) {
                members.remove("");
            }
            match members.entry(key) {
                Entry::Vacant(entry) => drop(entry.insert(value)),
                Entry::Occupied(mut entry) => {
                    if entry.insert(value) != *entry.get() {
                        self.repeated.borrow_mut().get_or_insert_with(|| entry.key().clone());
                    }
                }
            }
        }
        Ok(Value::Object(members))
    }
}
