//! The controller that the `channel` and `rest` targets feed. It is reused until an input changes its state.

use std::cell::RefCell;

use southd_controller::FuzzedController;
use tempfile::TempDir;

thread_local! {
    static KEYS: TempDir = TempDir::new().expect("a temporary directory");
    static KEPT: RefCell<Option<(FuzzedController, TempDir)>> = const { RefCell::new(None) };
}

fn start() -> (FuzzedController, TempDir) {
    let goal = Vec::from_iter(crate::goal::entries().into_iter().flat_map(|entry| entry.into_result()));
    let store = TempDir::new().expect("a temporary directory");
    (KEYS.with(|keys| FuzzedController::new(store.path(), &keys.path().join("key"), &goal)), store)
}

/// Calls `feed` with the controller, and returns its result: whether the controller accepted the input.
pub fn with(feed: impl FnOnce(&mut FuzzedController) -> bool) -> bool {
    let (mut controller, store) = KEPT.take().unwrap_or_else(start);
    let is_taken = feed(&mut controller);
    if !controller.has_changed {
        KEPT.set(Some((controller, store)));
    }
    is_taken
}
