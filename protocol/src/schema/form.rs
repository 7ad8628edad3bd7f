//! The JSON type of a property, as the specification's schemas give it.

pub(super) type Properties = &'static [(&'static str, Form)];

#[derive(Clone, Copy)]
pub(super) enum Form {
    Text,
    Number,
    /// A number that may be written as `1.10`.
    AsNumber,
    Boolean,
    /// A boolean as text: the word for on, and the word for off.
    Switch(&'static str, &'static str),
    /// One of these words. Those that follow a `|` are other names for it.
    Word(&'static [&'static str]),
    Reference,
    Object(Properties),
    /// An object whose members all have one form.
    Map(&'static Form),
    /// A child resource, with its properties.
    Child(Properties),
    List(&'static Form),
    /// A list that a GET leaves out if it is empty: another name for a list, or one that few resources have.
    OptionalList(&'static Form),
}
