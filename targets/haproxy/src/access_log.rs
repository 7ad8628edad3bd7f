//! Bounds the disk that a proxy's access log takes. HAProxy keeps the file open, so it is copied and then emptied.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const MAX_BYTES: u64 = 32 << 20;

fn older(log: &Path) -> PathBuf {
    log.with_extension("log.1")
}

pub(crate) fn is_full(log: &Path) -> bool {
    fs::metadata(log).is_ok_and(|it| it.len() > MAX_BYTES)
}

/// Moves the log's lines to a file that ends in `.1`. The log is emptied even if the disk has no room for that.
pub(crate) fn rotate(log: &Path) -> io::Result<()> {
    let mut lines = OpenOptions::new().read(true).write(true).open(log)?;
    let copy = OpenOptions::new().create(true).write(true).truncate(true).mode(0o640).open(older(log));
    let copied = copy.and_then(|mut copy: File| io::copy(&mut lines, &mut copy));
    lines.set_len(0).and(copied.map(drop))
}

pub(crate) fn remove(log: &Path) {
    // Either may never have been written.
    let _ = [fs::remove_file(log), fs::remove_file(older(log))];
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_writer_goes_on_in_the_emptied_log() {
        let directory = tempfile::tempdir().unwrap();
        let log = directory.path().join("a.log");
        let mut writer = crate::directory::append_to(&log).unwrap();
        writer.write_all(&vec![b'x'; MAX_BYTES as usize + 1]).unwrap();
        assert!(is_full(&log));
        rotate(&log).unwrap();
        writer.write_all(b"next").unwrap();
        assert_eq!(fs::read(&log).unwrap(), b"next");
        assert_eq!(fs::metadata(older(&log)).unwrap().len(), MAX_BYTES + 1);
    }
}
