//! `networkControllerBackup` and `networkControllerRestore` (sections 3.1.5.27 and 28). Each is done when it is answered.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use southd_protocol::edit::slot;
use southd_protocol::text::{counted, quoted};
use southd_protocol::{Code, Id, ResourceRef};

use super::resources::check_preconditions;
use super::{ApiError, Call, Content, Reply, envelope, member};
use crate::fabric::{Fabric, Operation, Snapshot, inspect};
use crate::store::{Backups, Batch};

#[derive(Clone, Copy)]
pub enum Job {
    Backup,
    Restore,
}

impl Job {
    /// Its type, and the property that has its path.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Backup => ("networkControllerBackup", "backupPath"),
            Self::Restore => ("networkControllerRestore", "restorePath"),
        }
    }

    /// It is kept among the operations, whose own names have no slash.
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

/// A job whose part in the file system is done.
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
            (inspect(key, &backup)?, Some(backup))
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

/// Gives the resources of the backup that is then in the folder.
fn write(call: &Call<'_>, folder: &Path, snapshot: Snapshot) -> Result<Vec<ResourceRef>, ApiError> {
    let resources = snapshot.references();
    if Backups::write(folder, &snapshot.into_batch(&call.api.key)?, &call.id)? {
        return Ok(resources);
    }
    match Backups::read(folder) {
        // Its first attempt wrote the file, and then could not reach the store.
        Ok((backup, writer)) if writer == call.id => Ok(inspect(&call.api.key, &backup)?),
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
    // Sealing, parsing and the file take long, so the fabric is free for them.
    if call.stored_answer(&call.id).is_none()
        && check_against(call, call.stored_answer(&key).as_ref()).is_ok()
    {
        prepared.get_or_init(|| prepare(call, job, id, || call.fabric().snapshot()));
    }
    let act = |fabric: &mut Fabric| {
        let before = fabric.operations.get(&key).filter(|before| before.bytes() > 0);
        check_against(call, before)?;
        let status = if before.is_some() { StatusCode::OK } else { StatusCode::CREATED };
        let prepared = prepared.get_or_init(|| prepare(call, job, id, || fabric.snapshot()));
        let Prepared { folder, resources, answer, backup } = prepared.as_ref().map_err(Clone::clone)?;
        call.expect(fabric, status);
        fabric.operations.note(&key, answer.clone());
        let stored = match backup {
            Some(backup) => fabric.restore(backup),
            None => fabric.save_operations(),
        };
        fabric.operations.retract(&key);
        stored?;
        let (kind, resources) = (job.names().0, counted(*resources, "resource"));
        tracing::info!("{} put /{kind}/{id}, with {resources} in {folder:?}", call.operator);
        Ok(Reply(status, shown(answer.clone())))
    };
    call.perform(act, |fabric| fabric.operations.get(&key).cloned().map(shown))
}
