//! Reads the key `uplink`, which is one interface's name or a list of them.

use std::fmt;

use serde::de::value::SeqAccessDeserializer;
use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};

pub struct Uplinks(pub Vec<String>);

struct NameOrList;

impl<'de> Visitor<'de> for NameOrList {
    type Value = Uplinks;

    /// A value of another type gets the advice for the usual form.
    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a string")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<Uplinks, E> {
        Ok(Uplinks(vec![name.into()]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, names: A) -> Result<Uplinks, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(names)).map(Uplinks)
    }
}

impl<'de> Deserialize<'de> for Uplinks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NameOrList)
    }
}
