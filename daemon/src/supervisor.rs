//! Notifications to systemd: readiness, reloads, the status line and the watchdog.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// Sends a notification. It fails only if there is no service manager, which is not an error.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}

/// The service manager that started this daemon. Without one, every method does nothing.
pub struct Supervisor {
    /// How often the watchdog is fed, and when it last was.
    watchdog: Option<(Duration, Instant)>,
    /// The status line that was last sent.
    said: Option<String>,
}

impl Supervisor {
    pub fn find() -> Self {
        Self { watchdog: sd_notify::watchdog_enabled().map(|limit| (limit / 4, Instant::now())), said: None }
    }

    /// Says that the daemon is ready, with a line for `systemctl status`.
    pub fn tell(&mut self, status: String) {
        if self.said.as_ref() != Some(&status) {
            notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
            self.said = Some(status);
        }
    }

    /// Feeds the watchdog. Call it only from the loop that does the work, so that a hang there is noticed.
    pub fn feed(&mut self) {
        if let Some((period, fed)) = &mut self.watchdog
            && fed.elapsed() >= *period
        {
            *fed = Instant::now();
            notify(&[NotifyState::Watchdog]);
        }
    }

    /// Says that a reload has begun. The next `tell` says that it has ended.
    pub fn begin_reload(&mut self) {
        if self.said.take().is_some() {
            notify(&[NotifyState::Reloading]);
        }
    }

    pub fn stop(self) {
        notify(&[NotifyState::Stopping]);
    }
}
