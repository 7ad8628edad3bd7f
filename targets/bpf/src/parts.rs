//! Compares two versions of a desired state part by part, so that only the changed parts are turned into map entries
//! (rows). The macro that lists a target's maps is here too.

use std::collections::BTreeMap;
use std::sync::Arc;

/// Whether two parts are equal. The pointers are compared first, so a part that the caller has not replaced costs
/// nothing to compare.
pub fn alike<T: PartialEq>(a: &Arc<T>, b: &Arc<T>) -> bool {
    Arc::ptr_eq(a, b) || a == b
}

/// The parts of `all` that are not also in `except`.
pub fn parts<'a, K: Ord + Copy, T: PartialEq>(
    all: &'a BTreeMap<K, Arc<T>>,
    except: Option<&'a BTreeMap<K, Arc<T>>>,
) -> impl Iterator<Item = (K, &'a T)> {
    let same =
        move |key, part| except.and_then(|except| except.get(key)).is_some_and(|other| alike(part, other));
    all.iter().filter(move |(key, part)| !same(key, part)).map(|(key, part)| (*key, &**part))
}

/// Lists the maps that the agent writes, once, for everything that must be done to each.
///
/// It defines `Maps`, with a table for each, and `Rows`, with a list for each.
#[macro_export]
macro_rules! maps {
    ($($name:ident: $spec:ident<$key:ty, $value:ty>, $writes:ident;)*) => {
        pub(crate) struct Rows<O> {
            $(pub $name: Vec<$crate::Row<$key, $value, O>>,)*
        }

        impl<O> Default for Rows<O> {
            fn default() -> Self {
                Self { $($name: Vec::new(),)* }
            }
        }

        pub(crate) struct Maps<O> {
            $(pub $name: $crate::Table<$key, $value, O>,)*
        }

        /// Whether this is one of them that no program writes.
        pub fn is_only_read(table: &str) -> bool {
            $((table == stringify!($name) && $crate::Writes::$writes == $crate::Writes::Agent))||*
        }

        /// The name and the size of each.
        pub(crate) const CAPACITIES: &[(&str, u32)] = &[$(($spec.name(), $spec.capacity),)*];

        impl<O: Ord> Maps<O> {
            /// A build that differs in any definition shares none that the agent writes. So until they are
            /// replaced, the old programs have tables that agree with each other.
            pub(crate) fn pins() -> Vec<$crate::Pin> {
                let is_shared = |writes| writes == $crate::Writes::Programs;
                vec![
                    $crate::EDITIONS.pin(),
                    $($spec.pin().tied_to(if is_shared($crate::Writes::$writes) { "" } else { DEFINITIONS }),)*
                ]
            }

            pub(crate) fn open(object: &$crate::Object) -> Result<Self, $crate::Error> {
                Ok(Self { $($name: $crate::Table::open(object, &$spec, $crate::Writes::$writes)?,)* })
            }

            pub(crate) fn rows(&self) -> usize {
                0 $(+ self.$name.wanted())*
            }

            pub(crate) fn rows_by_table(&self) -> impl Iterator<Item = (&'static str, usize)> + use<O> {
                [$((stringify!($name), self.$name.wanted()),)*].into_iter()
            }

            /// Whether someone else seems to have emptied any of them.
            pub(crate) fn is_flushed(&mut self) -> bool {
                false $(|| self.$name.is_flushed())*
            }

            /// Notes the work that leads from `before` to `desired`, and counts what others had changed.
            ///
            /// `rows` gives those of some tables' parts that are not in the others. The maps are read if there is
            /// no `before`, or for an `resync`.
            pub(crate) fn note<T>(
                &mut self,
                before: Option<&T>,
                desired: &T,
                resync: bool,
                mut rows: impl FnMut(&T, Option<&T>) -> Rows<O>,
            ) -> Result<u64, $crate::Error> {
                if let Some(before) = before {
                    let (old, new) = (rows(before, Some(desired)), rows(desired, Some(before)));
                    $(self.$name.change(old.$name, new.$name);)*
                    if !resync {
                        return Ok(0);
                    }
                }
                let all = rows(desired, None);
                let differences = 0 $(+ self.$name.resync(all.$name)?)*;
                Ok(before.map_or(0, |_| differences as u64))
            }
        }
    };
}
