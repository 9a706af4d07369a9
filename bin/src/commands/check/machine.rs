//! Checks what the machine allows a node.

use std::path::Path;

use hammerhead_actors::config::NodeConfig;
use hammerhead_protocol::Committee;
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access};

use super::findings::{Findings, Subject};
use crate::process;

const MIB: u64 = 1 << 20;
/// With less free space, the next segment or table may not fit.
const MIN_FREE_BYTES: u64 = 256 * MIB;

pub(super) fn open_files(config: &NodeConfig, committee: &Committee, findings: &mut Findings) {
    process::raise_open_file_limit();
    match process::check_open_file_limit(
        committee.members().len() + config.peers.len() + config.observers.limit,
    ) {
        Ok(limit) => findings.pass(Subject::Limits, format!("it may open {limit} files")),
        Err(warning) => findings.warn(Subject::Limits, warning),
    }
}

pub(super) fn disk(config: &NodeConfig, findings: &mut Findings) {
    let Some(folder) = config.data.ancestors().find(|folder| folder.exists()) else { return };
    if access(folder, AccessFlags::W_OK).is_err() {
        let folder = folder.display();
        findings.fail(
            Subject::Data,
            format!("this user cannot write to {folder}; give it to the node's user"),
        );
    }
    let Ok(volume) = statvfs(folder) else { return };
    #[allow(clippy::useless_conversion, reason = "these types differ from system to system")]
    let free = u64::from(volume.blocks_available()).saturating_mul(volume.fragment_size().into());
    let (keep, room) =
        (config.tuning.keep_bytes, format!("{} MiB of the disk are free", free / MIB));
    if free < MIN_FREE_BYTES {
        findings.fail(Subject::Limits, format!("only {room}, and a full disk stops the node"));
    } else if !config.tuning.archive && free.saturating_add(size_of_folder(&config.data)) < keep {
        let warning =
            format!("{room}, but it keeps {} MiB of history; lower `keep_bytes`", keep / MIB);
        findings.warn(Subject::Limits, warning);
    } else {
        findings.pass(Subject::Limits, room);
    }
}

fn size_of_folder(folder: &Path) -> u64 {
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => size_of_folder(&entry.path()),
        found => found.map_or(0, |file| file.len()),
    };
    folder.read_dir().into_iter().flatten().flatten().map(size).sum()
}
