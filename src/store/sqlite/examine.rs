//! Trying a SQLite store for `hookward doctor`.

use std::path::Path;

use bytesize::ByteSize;
use rustix::fs::{Access, access, statvfs};

use super::OpenError;
use super::file::read_only;
use super::migrations::{MIGRATIONS, version};
use crate::model::finding::Finding;

pub fn examine(path: &Path, min_free: u64) -> Vec<Finding> {
    let shown = path.display();
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    // SQLite makes files beside the store, and the gateway makes any folders that are missing.
    let folder = absolute.ancestors().skip(1).find(|it| it.exists()).unwrap_or(Path::new("/"));
    if !folder.is_dir() {
        return vec![Finding::fails(
            format!("{} is not a folder", folder.display()),
            "correct store.url",
        )];
    }
    for needed in [folder, path].into_iter().filter(|it| it.exists()) {
        if let Err(error) = access(needed, Access::READ_OK | Access::WRITE_OK) {
            let what = format!("cannot write to {}: {}", needed.display(), error.kind());
            return vec![Finding::fails(
                what,
                "run this as the gateway's user, give that user the folder, or change store.url",
            )];
        }
    }
    let schema = || match version(&read_only(path)?)? {
        newer if newer > MIGRATIONS.len() => Err(OpenError::TooNew(newer)),
        version => Ok(version),
    };
    let store = match path.exists().then(schema) {
        None | Some(Ok(0)) => Finding::Works(format!("{shown} can be created")),
        Some(Ok(version)) if version < MIGRATIONS.len() => Finding::doubt(
            format!("{shown} is from an earlier release, and the next start upgrades it for good"),
            "take a copy first, with `hookward backup FILE`",
        ),
        Some(Ok(_)) => Finding::Works(format!("{shown} can be read and written")),
        Some(Err(error)) => {
            Finding::of_error(format!("{shown}: {error}"), "correct store.url, or restore a backup")
        }
    };
    [store].into_iter().chain(free_space(folder, min_free)).chain(file_system(folder)).collect()
}

fn free_space(folder: &Path, min_free: u64) -> Option<Finding> {
    let free = statvfs(folder).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize)).ok()?;
    let what = format!("its disk has {} free", ByteSize(free));
    Some(match free < min_free {
        true => Finding::fails(
            format!("{what}, which is below store.min_free"),
            "free some space, or lower store.retention",
        ),
        false => Finding::Works(what),
    })
}

#[cfg(target_os = "linux")]
fn file_system(folder: &Path) -> Option<Finding> {
    // The numbers are those of statfs(2) for tmpfs, NFS, CIFS and SMB2.
    let what = match rustix::fs::statfs(folder).ok()?.f_type as u32 {
        0x0102_1994 => "its folder is in memory, so a reboot would lose every event",
        0x6969 | 0xff53_4d42 | 0xfe53_4d42 => {
            "its folder is on a network share, where SQLite is not safe"
        }
        _ => return None,
    };
    Some(Finding::doubt(what, "point store.url at a local disk, or at PostgreSQL"))
}

#[cfg(not(target_os = "linux"))]
fn file_system(_: &Path) -> Option<Finding> {
    None
}
