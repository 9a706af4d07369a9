//! An application's bytes inside JSON.

use std::fmt;

use bytes::Bytes;
use hammerhead_protocol::data;
use serde::{Deserialize, Serialize};

/// Bytes that are written as a string if they are UTF-8, and as `{"hex": "…"}` if not.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Data(#[serde(with = "data")] pub Bytes);

impl fmt::Display for Data {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match str::from_utf8(&self.0) {
            Ok(text) => out.write_str(text),
            Err(_) => write!(out, "(hex) {}", hex::encode(&self.0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_looks_like_hex_is_not_taken_for_it() {
        for (bytes, json) in [(&b"ff00"[..], r#""ff00""#), (b"\xff\0", r#"{"hex":"ff00"}"#)] {
            let data = Data(Bytes::from_static(bytes));
            assert_eq!(serde_json::to_string(&data).unwrap(), json);
            assert_eq!(serde_json::from_str::<Data>(json).unwrap(), data);
        }
    }
}
