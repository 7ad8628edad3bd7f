//! `networkControllerBackup` and `networkControllerRestore` (sections 3.1.5.27 and 28). Each is done when it is answered.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use axum::http::StatusCode;
use serde_json::{Value, json};
use southd_protocol::text::{counted, quoted};
use southd_protocol::{Code, Id, ResourceRef};

use super::resources::check_preconditions;
use super::{ApiError, Call, Content, Reply, envelope, member};
use crate::fabric::{Fabric, Operation};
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

fn find(fabric: &Fabric, job: Job, id: &Id) -> Option<Value> {
    fabric.operations.get(&job.key(id))?.body()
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

/// Does the part that is in the file system. It gives the resources, and for a restore what to put back.
fn prepare(
    fabric: &mut Fabric,
    job: Job,
    folder: &Path,
    request: &str,
) -> Result<(Vec<ResourceRef>, Option<Batch>), ApiError> {
    if let Job::Restore = job {
        let (backup, _) = Backups::read(folder)
            .map_err(|error| ApiError::bad(Code::InvalidParameterValue, error.to_string()))?;
        return Ok((fabric.inspect(&backup)?, Some(backup)));
    }
    if !Backups::write(folder, &fabric.backup(), request)? {
        return match Backups::read(folder) {
            // Its first attempt wrote the file, and then could not reach the store.
            Ok((backup, writer)) if writer == request => Ok((fabric.inspect(&backup)?, None)),
            _ => Err(ApiError::bad(Code::BackupFolderNotEmpty, format!("{folder:?} is not empty"))),
        };
    }
    Ok((fabric.goal().documents().map(|document| document.reference.clone()).collect(), None))
}

pub fn put(call: &Call<'_>, job: Job, id: &Id) -> Reply {
    let ((kind, property), prepared) = (job.names(), OnceCell::new());
    // A backup is written before anything is stored, so being overtaken comes too late to show that it is old.
    drop(call.fabric());
    let act = |fabric: &mut Fabric| {
        let before = find(fabric, job, id);
        check_preconditions(&call.head.headers, before.as_ref().and_then(|it| it["etag"].as_str()))?;
        let (given, folder) = folder(call, property)?;
        let (resources, backup) = prepared
            .get_or_init(|| prepare(fabric, job, &folder, &call.id))
            .as_ref()
            .map_err(Clone::clone)?;
        let mut shown = envelope(kind, id.as_str(), job.outcome(resources));
        shown["properties"][property] = given.into();
        (shown["etag"], shown["instanceId"]) = (format!("W/\"{}\"", call.id).into(), call.id.as_str().into());
        let status = if before.is_some() { StatusCode::OK } else { StatusCode::CREATED };
        call.expect(fabric, status);
        fabric.operations.note(&job.key(id), Operation::new(status.as_u16(), Some(&shown)));
        let stored = match backup {
            Some(backup) => fabric.restore(backup),
            None => fabric.save_operations(),
        };
        fabric.operations.retract(&job.key(id));
        stored?;
        tracing::info!(
            "{} put /{kind}/{id}, with {} in {folder:?}",
            call.operator,
            counted(resources.len(), "resource")
        );
        Ok(Reply(status, shown.into()))
    };
    call.perform(act, |fabric| find(fabric, job, id).map(Content::from))
}
