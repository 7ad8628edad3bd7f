//! The controller's metrics and health. `docs/operations/monitoring.md` lists them.

use std::path::Path;
use std::sync::Arc;

use southd_daemon::{Metrics, Page};
use southd_protocol::{Document, Kind};

use crate::api::Api;
use crate::shared::SharedState;
use crate::state::{ControllerState, StoreStatus, state_of};

pub async fn page(
    page: Page,
    shared: SharedState,
    api: Arc<Api>,
    tls_dir: Arc<Path>,
) -> Result<String, String> {
    let store = shared.lock().await.goal.store_status();
    match page {
        Page::Readiness if let Some(fault) = store.error() => Err(fault.to_string()),
        Page::Health | Page::Readiness => Ok("ok\n".into()),
        Page::Metrics => {
            let mut metrics = Metrics::of_process("southd_controller_build_info", &[]);
            add_store(&mut metrics, &store);
            metrics.certificates(southd_channel::expiries(&tls_dir));
            api.add_metrics(&mut metrics);
            add_resources(&mut metrics, &shared).await;
            Ok(metrics.encode())
        }
    }
}

fn add_store(metrics: &mut Metrics, store: &StoreStatus) {
    let (is_up, cause) = (store.cause.is_none().into(), store.cause.as_deref().unwrap_or_default());
    metrics.gauge("southd_controller_store_up", "0 while the store takes no writes.", &[], is_up);
    metrics.gauge(
        "southd_controller_store_writable",
        "The same, with the store's name and the cause of its fault.",
        &[("store", &store.name), ("cause", &cause)],
        is_up,
    );
    metrics.gauge(
        "southd_controller_unstored_resources",
        "Resources with a change that is in force and not stored.",
        &[],
        store.unstored as u64,
    );
}

async fn add_resources(metrics: &mut Metrics, shared: &SharedState) {
    let revision = shared.lock().await.goal.revision();
    metrics.gauge("southd_controller_revision", "The store's revision.", &[], revision);
    let look = |state: &ControllerState, document: &Arc<Document>| {
        let reference = &document.reference;
        let node = reference
            .kind
            .is_node()
            .then(|| (state.sessions.is_connected(reference), state.sessions.is_behind(reference)));
        (reference.clone(), state_of(state.status(), document), node)
    };
    let scan = shared.scan(Kind::all(), look, |(reference, observed, node)| {
        metrics.resource("southd_controller_resources", &reference, observed.status());
        let Some((is_up, is_behind)) = node else { return };
        let labels = [("node", &reference as &dyn std::fmt::Display)];
        let help = "1 while a node is connected to any controller.";
        metrics.gauge("southd_controller_node_up", help, &labels, is_up.into());
        let help = "1 while it has not applied its latest goal.";
        metrics.gauge("southd_controller_node_behind", help, &labels, is_behind.into());
    });
    scan.await;
}
