//! Getting `hammerhead` onto the machines.

use std::fs::File;
use std::path::Path;

use crate::error::{Error, Result};
use crate::machine::Host;
use crate::output::note;
use crate::parallel::each;
use crate::remote::Remote;
use crate::settings::{Repository, Settings};

pub(super) enum Source<'a> {
    Binary { path: &'a Path, digest: String, bytes: u64 },
    Repository(&'a Repository),
}

impl<'a> Source<'a> {
    pub(super) fn new(binary: Option<&'a Path>, settings: &'a Settings) -> Result<Self> {
        let Some(path) = binary else {
            let neither = || settings.mistake("give a `repository` to build, or use `--binary`");
            return settings.repository.as_ref().map(Self::Repository).ok_or_else(neither);
        };
        let mut hasher = blake3::Hasher::new();
        File::open(path)
            .and_then(|file| hasher.update_reader(file).map(drop))
            .map_err(|error| Error::Input(format!("`--binary`: {}: {error}", path.display())))?;
        Ok(Self::Binary { path, digest: hasher.finalize().to_string(), bytes: hasher.count() })
    }

    /// Installs it where it is missing. Returns the build's name: a commit, or the binary's BLAKE3.
    pub(super) fn install(&self, remote: &Remote, hosts: &[&Host]) -> Result<String> {
        match self {
            Self::Binary { path, digest, bytes } => {
                each(hosts, |host| {
                    if remote.run(host, &["installed"])?.trim() != digest {
                        note(format_args!("Uploading {} to {}", path.display(), host.address));
                        remote.run_on_file(host, &["upload", digest, &bytes.to_string()], path)?;
                    }
                    Ok(())
                })?;
                Ok(digest.clone())
            }
            Self::Repository(Repository { url, commit }) => {
                note(format_args!("Building {commit} on {} machines", hosts.len()));
                let mut built = each(hosts, |host| remote.run(host, &["compile", url, commit]))?;
                built.dedup();
                match &built[..] {
                    [commit] => Ok(commit.trim().to_owned()),
                    _ => Err(Error::Failed(format!("{commit} moved during the build; try again"))),
                }
            }
        }
    }
}
