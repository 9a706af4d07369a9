//! The parameters that one change of committee sets, under the keys of the committee file.

use std::collections::BTreeMap;

use hammerhead_protocol::{ParameterList, Parameters};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const PROTOCOL: &str = "protocol";
const POLICY: &str = "policy";
const POLICY_OPTIONS: &str = "policy_options";

/// It holds only what changes, so it still makes sense when flags override the first parameters.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Amendment(BTreeMap<String, Value>);

fn by_key(parameters: &Parameters) -> BTreeMap<String, Value> {
    let mut values: BTreeMap<_, _> = serde_json::from_value(json!(parameters)).unwrap_or_default();
    // These are not written while they are 1.
    values.insert(PROTOCOL.into(), json!(parameters.protocol));
    values.insert("app_version".into(), json!(parameters.app_version));
    values
}

impl Amendment {
    pub(crate) fn between(before: &Parameters, after: &Parameters) -> Self {
        let (old, mut new) = (by_key(before), by_key(after));
        let has_new_policy = before.policy != after.policy;
        new.retain(|key, value| {
            old.get(key) != Some(value) || key == POLICY_OPTIONS && has_new_policy
        });
        Self(new)
    }

    pub(crate) fn apply(&self, before: &Parameters) -> Result<Parameters, String> {
        let mut values = by_key(before);
        // Options belong to their policy.
        if self.0.get(POLICY).is_some_and(|policy| *policy != *before.policy) {
            values.remove(POLICY_OPTIONS);
        }
        values.extend(self.0.clone());
        let list: ParameterList = serde_json::from_value(json!(values)).map_err(
            |_| "a parameter is a whole number, true or false, text, or a list of those",
        )?;
        list.read().map_err(|error| error.to_string())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn sets_protocol(&self) -> bool {
        self.0.contains_key(PROTOCOL)
    }

    pub(super) fn leave_protocol(&mut self) {
        self.0.remove(PROTOCOL);
    }
}
