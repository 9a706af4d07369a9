//! `kv`: a map from text to text.

#[cfg(feature = "rocksdb")]
mod database;
#[cfg(feature = "rocksdb")]
mod durable;
#[cfg(test)]
#[cfg(feature = "rocksdb")]
mod durable_tests;
#[cfg(feature = "rocksdb")]
mod snapshot;

use std::collections::BTreeMap;

use bytes::Bytes;
use hammerhead_protocol::{StateDigest, codec};
use serde::{Deserialize, Serialize};
use serde_json::json;

#[cfg(feature = "rocksdb")]
pub use self::durable::DurableKeyValue;
use crate::{Application, CommitInfo, Tags};

const SNAPSHOT_TAG: &[u8] = b"kv/1";
const NOT_A_SNAPSHOT: &str = "it is not a snapshot of `kv`";
const NO_WRITES: StateDigest = StateDigest([0; 32]);

/// A transaction of [`KeyValue`]. Its payload is JSON, such as
/// `{"op": "put", "key": "a", "value": "1"}`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "lowercase", deny_unknown_fields)]
#[non_exhaustive]
pub enum KvCommand {
    /// Sets a key.
    Put {
        /// The key.
        key: String,
        /// Its new value.
        value: String,
    },
    /// Removes a key.
    Delete {
        /// The key.
        key: String,
    },
    /// Compare and swap: changes a key only if it has the expected value.
    Cas {
        /// The key.
        key: String,
        /// The value that it must have, or `null` if it must be absent.
        #[serde(deserialize_with = "Option::deserialize")]
        expected: Option<String>,
        /// Its new value, or `null` to remove it.
        #[serde(deserialize_with = "Option::deserialize")]
        value: Option<String>,
    },
}

impl KvCommand {
    fn parse(payload: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(payload).map_err(|error| {
            format!(r#"{error}; send JSON such as {{"op": "put", "key": "a", "value": "1"}}"#)
        })
    }
}

impl From<KvCommand> for Bytes {
    fn from(command: KvCommand) -> Self {
        json!(command).to_string().into()
    }
}

/// The entries of a map, wherever they are kept.
trait Entries {
    fn get(&self, key: &str) -> Option<String>;

    /// Sets or removes `key`, and gives the value that it had.
    fn write(&mut self, key: String, value: Option<String>) -> Option<String>;

    /// Executes one transaction, and gives its result.
    fn apply(&mut self, payload: &[u8]) -> Bytes {
        let (ok, previous) = match KvCommand::parse(payload) {
            Ok(KvCommand::Put { key, value }) => (true, self.write(key, Some(value))),
            Ok(KvCommand::Delete { key }) => (true, self.write(key, None)),
            Ok(KvCommand::Cas { key, expected, value }) => match self.get(&key) {
                current if current == expected => (true, self.write(key, value)),
                current => (false, current),
            },
            Err(_) => (false, None),
        };
        json!({"ok": ok, "previous": previous}).to_string().into()
    }
}

/// A command that wrote is tagged with its key.
fn tags(payload: &[u8], result: &[u8]) -> Tags {
    use KvCommand::{Cas, Delete, Put};
    let wrote = result.starts_with(br#"{"ok":true"#);
    let command = wrote.then(|| KvCommand::parse(payload).ok()).flatten();
    let key = command.map(|(Put { key, .. } | Delete { key } | Cas { key, .. })| key);
    key.map(|key| ("key", key)).into_iter().collect()
}

/// The running hash of all `writes` and one more.
fn with_write(writes: Option<StateDigest>, key: &str, value: Option<&str>) -> StateDigest {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&writes.unwrap_or(NO_WRITES).0).update(&(key.len() as u64).to_le_bytes());
    hasher.update(key.as_bytes()).update(&[value.is_some().into()]);
    hasher.update(value.unwrap_or_default().as_bytes());
    StateDigest(hasher.finalize().into())
}

/// A map in memory, changed by [`KvCommand`]s. A result is `{"ok": BOOL, "previous": VALUE}`, and the query
/// `KEY` gives a key's value.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct KeyValue {
    entries: BTreeMap<String, String>,
    /// A running hash of all writes, which determine the entries and cost less to hash.
    writes: Option<StateDigest>,
}

impl Entries for KeyValue {
    fn get(&self, key: &str) -> Option<String> {
        self.entries.get(key).cloned()
    }

    fn write(&mut self, key: String, value: Option<String>) -> Option<String> {
        self.writes = Some(with_write(self.writes, &key, value.as_deref()));
        match value {
            Some(value) => self.entries.insert(key, value),
            None => self.entries.remove(&key),
        }
    }
}

impl Application for KeyValue {
    fn execute(&mut self, payload: &[u8], _: &CommitInfo) -> Bytes {
        self.apply(payload)
    }

    fn tags(&self, payload: &[u8], result: &[u8]) -> Tags {
        tags(payload, result)
    }

    fn check(&self, payload: &[u8]) -> Result<(), String> {
        KvCommand::parse(payload).map(drop)
    }

    fn query(&self, key: &str) -> Option<Bytes> {
        self.get(key).map(Bytes::from)
    }

    fn state_digest(&self) -> Option<StateDigest> {
        Some(self.writes.unwrap_or(NO_WRITES))
    }

    fn snapshot(&self) -> Option<Bytes> {
        Some([SNAPSHOT_TAG, &codec::encode(self)].concat().into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<(), String> {
        let state = snapshot.strip_prefix(SNAPSHOT_TAG).ok_or(NOT_A_SNAPSHOT)?;
        *self = codec::decode(state).map_err(|error| error.to_string())?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{CommitIndex, Epoch, Position, Timestamp};

    use super::*;

    #[test]
    fn a_write_is_tagged_in_each_form_that_executes() {
        for payload in [r#"{"op":"delete","key":"a"}"#, r#"["put","a","1"]"#] {
            let result = run(&mut KeyValue::default(), payload);
            assert_eq!(
                tags(payload.as_bytes(), &result),
                Tags::from_iter([("key", "a")]),
                "{payload}"
            );
        }
    }

    fn run(map: &mut KeyValue, payload: &str) -> Bytes {
        let (digest, app_version) = (Position::START.digest, Default::default());
        let commit = CommitInfo {
            index: CommitIndex(1),
            epoch: Epoch(0),
            time: Timestamp(0),
            digest,
            app_version,
        };
        map.execute(payload.as_bytes(), &commit)
    }

    #[test]
    fn commands_report_the_previous_value_and_a_snapshot_keeps_the_state() {
        let map = &mut KeyValue::default();
        for (command, result) in [
            (r#"{"op":"cas","key":"a","expected":null,"value":"1"}"#, r#"true,"previous":null"#),
            (r#"{"op":"cas","key":"a","expected":"0","value":"2"}"#, r#"false,"previous":"1""#),
            (r#"{"op":"put","key":"b","value":"3"}"#, r#"true,"previous":null"#),
            (r#"{"op":"delete","key":"a"}"#, r#"true,"previous":"1""#),
            ("nonsense", r#"false,"previous":null"#),
        ] {
            let given = run(map, command);
            assert_eq!(given, format!(r#"{{"ok":{result}}}"#));
            let tags = map.tags(command.as_bytes(), &given);
            let names_key = |(name, key)| command.contains(&format!(r#""{name}":"{key}""#));
            assert_eq!(tags.iter().any(names_key), result.starts_with("true"));
        }
        let mut restored = KeyValue::default();
        assert_ne!(restored.state_digest(), map.state_digest());
        restored.restore(&map.snapshot().unwrap()).unwrap();
        assert_eq!((restored.query("a"), restored.query("b")), (None, Some("3".into())));
        assert_eq!(restored.state_digest(), map.state_digest());
    }

    #[test]
    fn a_swap_that_omits_its_value_is_refused_rather_than_taken_for_a_delete() {
        let error = KeyValue::default().check(br#"{"op":"cas","key":"a","expected":"1"}"#);
        assert!(error.unwrap_err().contains("missing field `value`"));
    }
}
