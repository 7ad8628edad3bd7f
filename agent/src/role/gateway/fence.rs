//! Keeps a gateway whose link has come back from contesting the addresses of tenants that have failed over meanwhile.
//!
//! While its link is down it cannot hear that they have moved. So it gives them all up, and takes them back only from a
//! goal that it has fetched since.

use std::time::Duration;

use tokio::time::Instant;

/// A link that is down for less than this moves no tenant, as the controller waits for longer.
const TOLERANCE: Duration = Duration::from_secs(2);
/// How long a gateway waits for the controller to say which tenants are still placed on it.
pub const PLACEMENT_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fence {
    #[default]
    Open,
    /// The link has been down since then.
    LinkLost(Instant),
    Closed,
    /// The link is back, and the goal must be fetched again.
    NeedsGoal,
    /// The goal was asked for at that time.
    AwaitsGoal(Instant),
}

impl Fence {
    /// Takes in whether the gateway is cut off while another could take over, and whether its goal is the latest.
    pub fn update(&mut self, is_cut_off: bool, is_current: bool) {
        *self = match (*self, is_cut_off) {
            (Self::Open, true) => Self::LinkLost(Instant::now()),
            (Self::LinkLost(since), true) if since.elapsed() < TOLERANCE => *self,
            (_, true) => Self::Closed,
            (Self::Closed | Self::NeedsGoal, false) => Self::NeedsGoal,
            (Self::AwaitsGoal(since), false) if !is_current && since.elapsed() < PLACEMENT_WAIT => *self,
            (_, false) => Self::Open,
        };
    }

    pub fn is_closed(self) -> bool {
        !matches!(self, Self::Open | Self::LinkLost(_))
    }

    /// Returns whether the goal must be fetched again. The caller then does that.
    pub fn take_request(&mut self) -> bool {
        let is_needed = *self == Self::NeedsGoal;
        if is_needed {
            *self = Self::AwaitsGoal(Instant::now());
        }
        is_needed
    }

    /// Waits until `update` would change something though its inputs are the same.
    pub async fn expiry(self) {
        match self {
            Self::LinkLost(since) => tokio::time::sleep_until(since + TOLERANCE).await,
            Self::AwaitsGoal(since) => tokio::time::sleep_until(since + PLACEMENT_WAIT).await,
            _ => std::future::pending().await,
        }
    }
}
