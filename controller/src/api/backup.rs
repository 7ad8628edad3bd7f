//! Backup and restore by the REST API: `networkControllerBackup` and `networkControllerRestore` (sections 3.1.5.27 and
//! 28). The work is finished before the request is answered.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use southd_protocol::edit::slot;
use southd_protocol::text::{counted, quoted};
use southd_protocol::{Code, Id, ResourceRef};

use super::call::Call;
use super::error::ApiError;
use super::json::{envelope, member};
use super::operations;
use super::reply::{Content, Reply};
use super::resources::check_preconditions;
use crate::state::{ControllerState, Operation, Snapshot, check_backup};
use crate::store::{Backups, Batch};

#[derive(Clone, Copy)]
pub enum Job {
    Backup,
    Restore,
}

impl Job {
    /// The name of its resource type, and of the property that has its path.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Backup => ("networkControllerBackup", "backupPath"),
            Self::Restore => ("networkControllerRestore", "restorePath"),
        }
    }

    /// The key under which a job is stored among the operations. Their own identifiers have no slash.
    fn key(self, id: &Id) -> String {
        format!("{}/{}", self.names().0, id.folded())
    }

    fn outcome(self, resources: &[ResourceRef]) -> Value {
        let done: Vec<_> = resources.iter().map(|it| format!("/networking/v1{}", it.path())).collect();
        match self {
            Self::Backup => json!({
                "errorMessage": "", "failedResourcesList": [], "inProgressResourcesList": [], "successfulResourcesList": done,
            }),
            Self::Restore => json!({
                "statusMessages": [format!("{} restored", counted(done.len(), "resource"))],
                "failedResourceList": [], "successfulResourceList": done,
            }),
        }
    }
}

pub fn get(call: &Call<'_>, job: Job, id: &Id) -> Result<Content, ApiError> {
    let missing = || ApiError::missing(format_args!("/{}/{id}", job.names().0));
    call.stored_answer(&job.key(id)).and_then(|it| it.body()).map(Content::from).ok_or_else(missing)
}

/// The path as it was given, and the folder that it stands for.
fn folder(call: &Call<'_>, property: &str) -> Result<(String, PathBuf), ApiError> {
    let backups = call.api.backups.as_ref().ok_or_else(|| {
        ApiError::bad(Code::OperationNotSupported, "the controller was started without --backup-dir".into())
    })?;
    let body = call.json()?;
    let given = member(&body, "properties").and_then(|it| member(it, property)?.as_str()).unwrap_or_default();
    let refuse =
        |why| ApiError::bad(Code::InvalidParameterValue, format!("{property} {} {why}", quoted(given)));
    Ok((given.into(), backups.folder(given).map_err(refuse)?))
}

/// A job whose file has been written or read. Only its write to the store remains.
struct Prepared {
    folder: PathBuf,
    resources: usize,
    answer: Operation,
    /// What a restore puts back.
    backup: Option<Batch>,
}

fn prepare(
    call: &Call<'_>,
    job: Job,
    id: &Id,
    snapshot: impl FnOnce() -> Snapshot,
) -> Result<Prepared, ApiError> {
    let ((kind, property), key) = (job.names(), &call.api.key);
    let (given, folder) = folder(call, property)?;
    let (resources, backup) = match job {
        Job::Restore => {
            let (backup, _) = Backups::read(&folder)
                .map_err(|error| ApiError::bad(Code::InvalidParameterValue, error.to_string()))?;
            (check_backup(key, &backup)?, Some(backup))
        }
        Job::Backup => (write(call, &folder, snapshot())?, None),
    };
    let mut properties = job.outcome(&resources);
    *slot(&mut properties, &[property]) = given.into();
    let mut shown = envelope(kind, id.as_str(), properties);
    *slot(&mut shown, &["etag"]) = format!("W/\"{}\"", call.id).into();
    *slot(&mut shown, &["instanceId"]) = call.id.as_str().into();
    let answer = Operation::new(StatusCode::OK.as_u16(), Some(&shown));
    Ok(Prepared { folder, resources: resources.len(), answer, backup })
}

/// Writes a backup, and lists the resources in it.
fn write(call: &Call<'_>, folder: &Path, snapshot: Snapshot) -> Result<Vec<ResourceRef>, ApiError> {
    let resources = snapshot.references();
    if Backups::write(folder, &snapshot.into_batch(&call.api.key)?, &call.id)? {
        return Ok(resources);
    }
    match Backups::read(folder) {
        // This request's first attempt wrote the file, and then could not reach the store.
        Ok((backup, writer)) if writer == call.id => Ok(check_backup(&call.api.key, &backup)?),
        _ => Err(ApiError::bad(Code::BackupFolderNotEmpty, format!("{folder:?} is not empty"))),
    }
}

fn check_against(call: &Call<'_>, before: Option<&Operation>) -> Result<(), ApiError> {
    #[derive(Deserialize)]
    struct Tagged {
        etag: String,
    }
    let etag = before.and_then(Operation::parse).map(|Tagged { etag }| etag);
    check_preconditions(&call.head.headers, etag.as_deref())
}

fn shown(answer: Operation) -> Content {
    Content::Later(Box::new(move || answer.body()))
}

pub fn put(call: &Call<'_>, job: Job, id: &Id) -> Reply {
    let (key, prepared) = (job.key(id), OnceCell::new());
    // Encryption, parsing and the file take long, so they are done before the lock is taken.
    if call.stored_answer(&call.id).is_none()
        && check_against(call, call.stored_answer(&key).as_ref()).is_ok()
    {
        prepared.get_or_init(|| prepare(call, job, id, || call.state().snapshot()));
    }
    let act = |state: &mut ControllerState| {
        let before = state.operations.get(&key).filter(|before| before.bytes() > 0);
        check_against(call, before)?;
        let status = if before.is_some() { StatusCode::OK } else { StatusCode::CREATED };
        let prepared = prepared.get_or_init(|| prepare(call, job, id, || state.snapshot()));
        let Prepared { folder, resources, answer, backup } = prepared.as_ref().map_err(Clone::clone)?;
        operations::expect_status(call, state, status);
        state.operations.note(&key, answer.clone());
        let stored = match backup {
            Some(backup) => state.restore(backup),
            None => state.save_operations(),
        };
        state.operations.retract(&key);
        stored?;
        let (kind, resources) = (job.names().0, counted(*resources, "resource"));
        tracing::info!("{} put /{kind}/{id}, with {resources} in {folder:?}", call.operator);
        Ok(Reply(status, shown(answer.clone())))
    };
    operations::perform(call, act, |state| state.operations.get(&key).cloned().map(shown))
}
