//! Where a daemon's log goes: to the journal under systemd, and otherwise to standard error.

use std::io;
use std::os::unix::fs::MetadataExt;

use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::format;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// Whether standard error is the journal. `JOURNAL_STREAM` alone does not tell, as every child of a service
/// inherits it.
fn logs_to_journal() -> bool {
    let own = std::fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == own))
}

/// Starts the process's log. The journal and JSON get each event's fields; plain text has only the message,
/// which repeats them.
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
