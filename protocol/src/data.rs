//! An application's bytes inside JSON: a string if they are UTF-8, and `{"hex": "…"}` if not.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Written {
    Text(String),
    Binary { hex: String },
}

/// Writes `bytes`.
pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    match str::from_utf8(bytes) {
        Ok(text) => serializer.serialize_str(text),
        Err(_) => Written::Binary { hex: hex::encode(bytes) }.serialize(serializer),
    }
}

/// Reads either form.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    Ok(match Written::deserialize(deserializer)? {
        Written::Text(text) => text.into(),
        Written::Binary { hex } => hex::decode(hex).map_err(de::Error::custom)?.into(),
    })
}
