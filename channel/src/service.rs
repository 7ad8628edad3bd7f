//! What a daemon tells systemd, and where its log goes. Without systemd, that is standard error.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::format;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// Every child of a service inherits the variable, whether or not its output goes to the journal.
fn logs_to_journal() -> bool {
    let own = std::fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == own))
}

/// A message says all, so a line of text leaves out the fields that the journal and JSON have beside it.
pub fn start_log(json: bool) {
    // A log that cannot be written must not stop the daemon.
    let lines =
        tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    if json {
        return lines.json().flatten_event(true).init();
    }
    if let Some(journal) = logs_to_journal().then(tracing_journald::layer).and_then(Result::ok) {
        let journal = journal.with_field_prefix(Some("SOUTHD".into()));
        return tracing_subscriber::registry().with(LevelFilter::INFO).with(journal).init();
    }
    let message = format::debug_fn(|writer, field, value| match field.name() {
        "message" => write!(writer, "{value:?}"),
        _ => Ok(()),
    });
    lines.fmt_fields(message).init();
}

/// With no manager, or one that has gone, there is nobody to tell.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}

pub struct Supervisor {
    /// How often the watchdog is fed, and when it last was.
    watchdog: Option<(Duration, Instant)>,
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

    /// Only the loop that does the work may call it.
    pub fn feed(&mut self) {
        if let Some((period, fed)) = &mut self.watchdog
            && fed.elapsed() >= *period
        {
            *fed = Instant::now();
            notify(&[NotifyState::Watchdog]);
        }
    }

    /// The next `tell` ends it.
    pub fn begin_reload(&mut self) {
        if self.said.take().is_some() {
            notify(&[NotifyState::Reloading]);
        }
    }

    pub fn stop(self) {
        notify(&[NotifyState::Stopping]);
    }
}
