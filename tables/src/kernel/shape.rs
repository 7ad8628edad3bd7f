//! The desired HTB classes, which limit and share the bandwidth of a link.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// A root qdisc with this handle is southd's.
pub const MAJOR: u16 = 0x5344;
/// The numbers that classes may have. The first also takes the packets that name none.
pub const CLASSES: RangeInclusive<u16> = 2..=MAJOR - 1;

/// One HTB class. Rates are in bytes per second, and count whole frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub guaranteed: u64,
    pub most: u64,
    /// Its share of what the guarantees leave.
    pub weight: u32,
}

/// The HTB qdisc of one link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    /// What all classes together may borrow up to.
    pub total: u64,
    pub classes: BTreeMap<u16, Class>,
}

impl Class {
    /// A class with a fixed rate.
    pub fn at(rate: u64) -> Self {
        Self { guaranteed: rate, most: rate, weight: 1 }
    }
}

impl Shape {
    /// A qdisc with a single class, of a fixed rate.
    pub fn at(rate: u64) -> Self {
        Self { total: rate, classes: [(*CLASSES.start(), Class::at(rate))].into() }
    }
}

/// The `priority` that puts a packet in a class.
pub fn class_id(class: u16) -> u32 {
    u32::from(MAJOR) << 16 | u32::from(class)
}
