//! How one committee differs from another, in words for an operator.

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_protocol::{Committee, Member, Parameters};
use serde_json::{Value, json};

/// One line for each parameter and each member that differs.
pub(super) fn differences(current: &Committee, next: &Committee) -> Vec<String> {
    let mut lines = parameter_differences(current.parameters(), next.parameters());
    let counterpart = |member: &Member, committee: &Committee| {
        committee.validator(&member.identity).and_then(|id| committee.member(id)).cloned()
    };
    for member in current.members().iter().filter(|member| counterpart(member, next).is_none()) {
        lines.push(format!("{} leaves", name(member)));
    }
    for member in next.members() {
        match counterpart(member, current) {
            Some(before) => lines.extend(member_differences(&before, member)),
            None => lines.push(format!("{} joins with stake {}", name(member), member.stake)),
        }
    }
    let staying = next.members().iter().filter_map(|member| current.validator(&member.identity));
    if !staying.is_sorted() {
        lines.push("the members are listed in another order".into());
    }
    lines
}

/// A member's own name, in quotation marks, or else the start of its identity.
pub(super) fn name(member: &Member) -> String {
    match member.name.as_str() {
        "" => format!("{:.16}", member.identity),
        name => format!("{name:?}"),
    }
}

fn parameter_differences(before: &Parameters, after: &Parameters) -> Vec<String> {
    let by_key = |parameters: &Parameters| {
        let mut values = fields(json!(parameters));
        // These are not written while they are 1.
        values.insert("protocol".into(), json!(parameters.protocol));
        values.insert("app_version".into(), json!(parameters.app_version));
        values
    };
    field_differences(&by_key(before), &by_key(after))
}

fn member_differences(before: &Member, after: &Member) -> impl Iterator<Item = String> {
    let changes = field_differences(&fields(json!(before)), &fields(json!(after)));
    let name = name(before);
    changes.into_iter().map(move |change| format!("{name}: {change}"))
}

fn fields(object: Value) -> BTreeMap<String, Value> {
    serde_json::from_value(object).unwrap_or_default()
}

fn field_differences(
    before: &BTreeMap<String, Value>,
    after: &BTreeMap<String, Value>,
) -> Vec<String> {
    let shown = |value: Option<&Value>| value.map_or("unset".into(), Value::to_string);
    let line = |key: &String| {
        let (from, to) = (before.get(key), after.get(key));
        (from != to).then(|| format!("{key} goes from {} to {}", shown(from), shown(to)))
    };
    BTreeSet::from_iter(before.keys().chain(after.keys())).into_iter().filter_map(line).collect()
}
