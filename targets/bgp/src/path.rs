//! The path attributes of a route.

use std::net::IpAddr;

pub const DEFAULT_PREFERENCE: u32 = 100;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path {
    /// The ORIGIN value as on the wire. Lower is better.
    pub origin: u8,
    pub as_path: AsPath,
    pub next_hop: IpAddr,
    pub med: Option<u32>,
    pub local_preference: Option<u32>,
    /// The local weight, which only a policy sets.
    pub weight: u32,
    pub communities: Vec<u32>,
    pub originator: Option<u32>,
    pub cluster_length: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AsPath(pub Vec<Segment>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Segment {
    pub is_set: bool,
    pub asns: Vec<u32>,
}

impl Segment {
    fn length(&self) -> usize {
        if self.is_set { 1 } else { self.asns.len() }
    }
}

impl AsPath {
    pub fn asns(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(|segment| segment.asns.iter().copied())
    }

    pub fn contains(&self, asn: u32) -> bool {
        self.asns().any(|hop| hop == asn)
    }

    pub fn length(&self) -> usize {
        self.0.iter().map(Segment::length).sum()
    }

    pub fn prepend(&mut self, asns: impl IntoIterator<Item = u32>) {
        let asns: Vec<_> = asns.into_iter().collect();
        match self.0.first_mut() {
            Some(first) if !first.is_set => drop(first.asns.splice(..0, asns)),
            _ if asns.is_empty() => {}
            _ => self.0.insert(0, Segment { is_set: false, asns }),
        }
    }

    /// The neighboring AS from which the route came, or `None` if it originated in ours.
    pub fn neighbor(&self) -> Option<u32> {
        self.0.first().filter(|segment| !segment.is_set)?.asns.first().copied()
    }

    /// Merges a path of 2-byte ASNs with the AS4_PATH that came with it, which replaces its end (RFC 6793).
    pub fn widened_by(&self, wide: &Self) -> Self {
        let Some(mut missing) = self.length().checked_sub(wide.length()) else { return self.clone() };
        let mut segments = Vec::new();
        for segment in &self.0 {
            if missing == 0 {
                break;
            }
            let mut segment = segment.clone();
            if !segment.is_set {
                segment.asns.truncate(missing);
            }
            missing -= segment.length();
            segments.push(segment);
        }
        segments.extend(wide.0.iter().cloned());
        Self(segments)
    }
}
