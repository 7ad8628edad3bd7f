//! The rule by which networks share a table, so that no network can take all of it.

/// The reserve is divided into at least so many shares, so that a node with few networks has some left for new ones.
const FEWEST_SHARES: usize = 16;

/// How one table is divided. A quarter of it is reserved, in equal shares, and the rest is open to all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub capacity: u64,
    /// What each network may use, whatever the others do.
    pub guaranteed: u64,
    /// A network may use more than that only while all together use no more than this.
    pub open: u64,
}

impl Limits {
    /// Divides a table among `networks`. The number of shares is a power of two, so it seldom changes, and is always
    /// more than `networks`.
    pub fn new(capacity: u64, networks: usize) -> Self {
        let (reserve, shares) = (capacity / 4, (networks + 1).next_power_of_two().max(FEWEST_SHARES));
        Self { capacity, guaranteed: (reserve / shares as u64).max(1), open: capacity - reserve }
    }

    /// Whether a network may grow to `used` entries, which brings all networks' to `total`.
    pub fn admits(&self, used: u64, total: u64, quota: Option<u64>) -> bool {
        let has_room = if used <= self.guaranteed { total <= self.capacity } else { total <= self.open };
        has_room && quota.is_none_or(|quota| used <= quota)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_network_and_a_new_one_get_their_shares_after_one_has_taken_all_it_can() {
        for networks in [1, 2, 15, 16, 100, 1023] {
            let (limits, mut total) = (Limits::new(4096, networks), 0);
            let mut fill = || {
                let taken = (1..).take_while(|used| limits.admits(*used, total + used, None)).count() as u64;
                total += taken;
                taken
            };
            assert_eq!(fill(), 3072);
            assert!((0..networks).all(|_| fill() == limits.guaranteed), "{networks}");
        }
    }

    #[test]
    fn a_quota_also_limits_the_guaranteed_share() {
        let limits = Limits::new(4096, 2);
        assert_eq!([3, 4].map(|used| limits.admits(used, used, Some(3))), [true, false]);
    }
}
