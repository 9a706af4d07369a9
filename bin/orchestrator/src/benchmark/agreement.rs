//! Whether the validators agree at the end. A load generator may have seen only one of them.

use std::collections::BTreeMap;

use hammerhead_protocol::{CommitDigest, CommitIndex};
use serde::Deserialize;

use super::Bench;
use super::network::Status;
use crate::error::{Error, Result};
use crate::parallel::each;
use crate::remote::Process;

#[derive(Deserialize)]
struct Commit {
    digest: CommitDigest,
}

impl Bench<'_> {
    /// A digest covers all earlier commits, so each validator's last one is compared with that
    /// commit on the validator that is furthest. Returns the first difference.
    pub(super) fn find_disagreement(&self) -> Result<Option<String>> {
        let live = self.placement.live();
        let statuses = each(live, |validator| {
            if !self.remote.is_running(validator.host, Process::Validator)? {
                return Err(self.remote.obituary(validator.host, Process::Validator));
            }
            self.status(validator)
        })?;
        let furthest = live.iter().zip(&statuses).max_by_key(|(_, status)| status.commit_index);
        let Some((furthest, _)) = furthest else { return Ok(None) };
        let path = |status: &Status| format!("/v1/commits?from={}&limit=1", status.commit_index);
        let answers = self.fetch(furthest, &Vec::from_iter(statuses.iter().map(path)))?;
        let mut reference = BTreeMap::new();
        let pages = serde_json::Deserializer::from_str(&answers).into_iter::<[Commit; 1]>();
        for (status, page) in statuses.iter().zip(pages) {
            let source = format!("commit {} of validator {}", status.commit_index, furthest.number);
            let [commit] = page.map_err(Error::unreadable(source))?;
            reference.insert(status.commit_index, commit.digest);
        }
        Ok(first_difference(&statuses, &reference))
    }
}

fn first_difference(
    statuses: &[Status],
    reference: &BTreeMap<CommitIndex, CommitDigest>,
) -> Option<String> {
    let mut states = BTreeMap::new();
    statuses.iter().enumerate().find_map(|(number, status)| {
        let index = status.commit_index;
        if reference.get(&index) != Some(&status.commit_digest) {
            return Some(format!("validator {number} differs in commit {index}"));
        }
        let state = status.state_digest?;
        (*states.entry(index).or_insert(state) != state)
            .then(|| format!("validator {number} differs in its state after commit {index}"))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn status(index: u64, commit: &str, state: &str) -> Status {
        let status = json!({"commit_index": index, "commit_digest": commit.repeat(64),
                            "state_digest": state.repeat(64), "health": ""});
        serde_json::from_value(status).unwrap()
    }

    #[test]
    fn a_lagging_validator_agrees_and_a_differing_one_does_not() {
        let (ahead, behind) = (status(9, "a", "1"), status(5, "b", "2"));
        let reference = [&ahead, &behind].map(|one| (one.commit_index, one.commit_digest)).into();
        let with = |other| first_difference(&[ahead.clone(), other], &reference);
        assert_eq!(with(behind), None);
        assert_eq!(with(status(5, "c", "2")).unwrap(), "validator 1 differs in commit 5");
        assert!(with(status(9, "a", "3")).unwrap().contains("its state after commit 9"));
        assert!(with(status(7, "a", "1")).is_some());
    }
}
