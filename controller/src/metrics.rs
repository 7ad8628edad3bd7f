//! The controller's metrics and health. `docs/monitoring.md` lists them.

use std::path::Path;
use std::sync::Arc;

use southd_channel::{Metrics, Page};
use southd_protocol::Kind;

use crate::api::Api;
use crate::fabric::{Shared, StoreStatus};

/// This many resources are read at a time, and the fabric is free in between.
const STRIDE: usize = 256;

pub async fn page(page: Page, fabric: Shared, api: Arc<Api>, tls_dir: Arc<Path>) -> Result<String, String> {
    let store = fabric.lock().await.store_status();
    match page {
        Page::Readiness if let Some(fault) = store.error() => Err(fault.to_string()),
        Page::Health | Page::Readiness => Ok("ok\n".into()),
        Page::Metrics => {
            let mut metrics = Metrics::of_process("southd_controller_build_info", &[]);
            add_store(&mut metrics, &store);
            metrics.certificates(&tls_dir);
            api.add_metrics(&mut metrics);
            add_resources(&mut metrics, &fabric).await;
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

async fn add_resources(metrics: &mut Metrics, fabric: &Shared) {
    let revision = fabric.lock().await.revision();
    metrics.gauge("southd_controller_revision", "The store's revision.", &[], revision);
    for kind in Kind::all() {
        let mut last = None;
        loop {
            let fabric = fabric.lock().await;
            for document in fabric.goal().after(kind, last.take()).take(STRIDE) {
                let (reference, labels) =
                    (&document.reference, [("node", &document.reference as &dyn std::fmt::Display)]);
                metrics.resource(
                    "southd_controller_resources",
                    reference,
                    fabric.state_of(document).0.status,
                );
                if kind.is_node() {
                    let (is_up, is_behind) = (fabric.is_connected(reference), fabric.is_behind(reference));
                    metrics.gauge(
                        "southd_controller_node_up",
                        "1 while a node is connected to any controller.",
                        &labels,
                        is_up.into(),
                    );
                    metrics.gauge(
                        "southd_controller_node_behind",
                        "1 while it has not applied its latest goal.",
                        &labels,
                        is_behind.into(),
                    );
                }
                last = Some(reference.id.clone());
            }
            if last.is_none() {
                break;
            }
        }
    }
}
