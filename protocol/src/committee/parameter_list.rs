//! Parameters as they travel from one committee to the next.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::CommitteeError;
use crate::digest::Layout;
use crate::option_value::OptionVisitor;
use crate::{OptionValue, Parameters, ProtocolVersion, codec, text};

/// The list must fit one frame together with the members.
const MAX_BYTES: usize = 16 << 10;
/// Decoders refuse deep nesting, and a handover that nobody can decode would stop the chain.
const MAX_DEPTH: usize = 16;

/// [`Parameters`] by name, as a handover or a staging order carries them.
///
/// Any build can hash such a list, even one from a later release with names that it does not know.
/// A node can therefore prove that a quorum chose those parameters before it stops for lack of
/// them. If it stopped on its peer's word, one faulty peer could stop it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ParameterList(BTreeMap<String, Entry>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(untagged)]
enum Entry {
    Value(OptionValue),
    Table(BTreeMap<String, OptionValue>),
}

impl ParameterList {
    /// The list of `parameters`, if they are sound and small enough to be handed over.
    pub fn of(parameters: &Parameters) -> Result<Self, CommitteeError> {
        parameters.protocol.check()?;
        parameters.check()?;
        if parameters.policy_options.values().any(|value| nests_beyond(value, MAX_DEPTH)) {
            return Err(CommitteeError::OptionsTooLarge);
        }
        let list: Self = serde_json::to_value(parameters)
            .and_then(serde_json::from_value)
            .expect("every parameter that is in range has a place in the list");
        let fits = codec::encode(&list).len() <= MAX_BYTES;
        fits.then_some(list).ok_or(CommitteeError::OptionsTooLarge)
    }

    /// The parameters, if this build knows them all.
    pub fn read(&self) -> Result<Parameters, CommitteeError> {
        // A later protocol is the cause of any unknown names, and the more useful one to report.
        if let Some(Entry::Value(OptionValue::Integer(number))) = self.0.get("protocol") {
            ProtocolVersion(u32::try_from(*number).unwrap_or(u32::MAX)).check()?;
        }
        serde_json::to_value(self).and_then(serde_json::from_value).map_err(|error| {
            CommitteeError::UnknownParameter(text::with_suggestion(&error.to_string()))
        })
    }

    pub(super) fn lay_out(&self, layout: &mut Layout) {
        layout.count(self.0.len());
        for (name, entry) in &self.0 {
            match entry {
                Entry::Value(value) => {
                    value.lay_out(layout.text(name).number(0u8));
                }
                Entry::Table(table) => {
                    layout.text(name).number(1u8).count(table.len());
                    for (name, value) in table {
                        value.lay_out(layout.text(name));
                    }
                }
            }
        }
    }
}

/// Written out for the same reason as [`OptionVisitor`].
impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EntryVisitor)
    }
}

struct EntryVisitor;

impl<'de> Visitor<'de> for EntryVisitor {
    type Value = Entry;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        OptionVisitor.expecting(formatter)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Entry, E> {
        OptionVisitor.visit_i64(number).map(Entry::Value)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Entry, E> {
        OptionVisitor.visit_u64(number).map(Entry::Value)
    }

    fn visit_bool<E: Error>(self, flag: bool) -> Result<Entry, E> {
        OptionVisitor.visit_bool(flag).map(Entry::Value)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Entry, E> {
        OptionVisitor.visit_str(text).map(Entry::Value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Entry, A::Error> {
        OptionVisitor.visit_seq(items).map(Entry::Value)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Entry, A::Error> {
        BTreeMap::deserialize(MapAccessDeserializer::new(table)).map(Entry::Table)
    }
}

fn nests_beyond(value: &OptionValue, depth: usize) -> bool {
    match value {
        OptionValue::List(_) if depth == 0 => true,
        OptionValue::List(values) => values.iter().any(|value| nests_beyond(value, depth - 1)),
        _ => false,
    }
}
