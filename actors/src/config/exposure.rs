//! Files of a node that other users of the machine can get at.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::NodeConfig;

/// Any access by the group or by others.
const NOT_PRIVATE: u32 = 0o077;
const WORLD_WRITABLE: u32 = 0o002;

/// The mode of the file at `path`, if it has one of the `unwanted` bits.
fn exposed_mode(path: &Path, unwanted: u32) -> Option<u32> {
    let mode = path.metadata().ok()?.permissions().mode() & 0o777;
    (mode & unwanted != 0).then_some(mode)
}

impl NodeConfig {
    /// A warning, with its remedy, for each of the node's files whose permissions are too wide.
    pub fn exposed_files(&self) -> Vec<String> {
        let tls_key = self.api.tls.iter().map(|tls| &tls.key);
        let secrets = tls_key.chain(self.api.tokens.iter().map(|token| &token.file));
        [
            (&self.keys, NOT_PRIVATE, "other users can get at this node's keys", "600"),
            (&self.committee, WORLD_WRITABLE, "any user can change the committee", "o-w"),
            (&self.data, WORLD_WRITABLE, "any user can replace this node's data", "700"),
        ]
        .into_iter()
        .chain(secrets.map(|file| (file, NOT_PRIVATE, "other users can get at that secret", "600")))
        .filter_map(|(path, unwanted, risk, remedy)| {
            let (mode, path) = (exposed_mode(path, unwanted)?, path.display());
            Some(format!("{path} has mode {mode:04o}, so {risk}; run `chmod {remedy} {path}`"))
        })
        .collect()
    }
}
