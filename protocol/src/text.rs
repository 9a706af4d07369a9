//! Reads the TOML and JSON that people write, however their editor saved it.

use std::fmt;

use serde::de::DeserializeOwned;

/// The most of one name or value that a message quotes.
const MAX_QUOTED_BYTES: usize = 100;
/// The longest cause of an error.
pub const MAX_CAUSE_BYTES: usize = 1000;

/// `text` without its middle if it is longer than `limit` bytes. An error that quotes its input
/// says what is wrong at its start or its end, however much input lies between.
pub fn abridge(text: impl fmt::Display, limit: usize) -> String {
    let text = text.to_string();
    if text.len() <= limit {
        return text;
    }
    let head = text.floor_char_boundary(limit / 3);
    let tail = text.ceil_char_boundary(text.len() - limit / 3);
    format!("{}…({} bytes left out)…{}", &text[..head], tail - head, &text[tail..])
}

/// Text that cannot be read, with the line where that is known.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct TextError {
    line: Option<usize>,
    cause: String,
}

impl TextError {
    /// An error in the meaning of a text as a whole.
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { line: None, cause: abridge(cause, MAX_CAUSE_BYTES) }
    }

    /// An error at byte `offset` of `text`.
    pub fn at(text: &[u8], offset: usize, cause: impl fmt::Display) -> Self {
        let breaks = text.iter().take(offset).filter(|byte| **byte == b'\n').count();
        Self { line: Some(breaks + 1), cause: abridge(cause, MAX_CAUSE_BYTES) }
    }

    /// What is wrong, without the line.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// The same place with another cause.
    pub fn with_cause(self, cause: impl fmt::Display) -> Self {
        Self { line: self.line, cause: abridge(cause, MAX_CAUSE_BYTES) }
    }
}

impl fmt::Display for TextError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(formatter, "line {line}: ")?;
        }
        formatter.write_str(&self.cause)
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] => {
            return Err(TextError::new("this is UTF-32 or binary data; save the file as UTF-8"));
        }
        [0xFF, 0xFE, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let offset = error.utf8_error().valid_up_to();
            TextError::at(bytes, offset, "this is not UTF-8; save the file as UTF-8")
        })?,
    };
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok()
        .filter(|_| odd_byte.is_empty())
        .ok_or_else(|| TextError::new("this is damaged UTF-16; save the file as UTF-8"))
}

/// Reads a TOML document.
pub fn from_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, TextError> {
    let text = decode(bytes)?;
    toml::from_str(&text).map_err(|error| {
        let cause = with_suggestion(error.message());
        match error.span() {
            Some(span) => {
                // A line without `=` is blamed at its end.
                let (before, rest) = text.split_at(text.floor_char_boundary(span.start));
                let line = before.rsplit('\n').next().unwrap_or_default();
                let cause =
                    with_likely_cause(cause, if line.starts_with('`') { line } else { rest });
                let cause = match key_before(&text, span.start) {
                    Some(key) => format!("`{key}`: {cause}"),
                    None => cause,
                };
                TextError::at(text.as_bytes(), span.start, cause)
            }
            None => TextError::new(cause),
        }
    })
}

/// The key whose value holds byte `offset`, if both are on one line.
fn key_before(text: &str, offset: usize) -> Option<&str> {
    let line = text.get(..offset)?.rsplit('\n').next()?;
    let key = line.split_once('=')?.0.trim();
    key.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_').then_some(key)
}

/// Reads a JSON document.
pub fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, TextError> {
    let text = decode(bytes)?;
    serde_json::from_str(&text).map_err(|error| {
        let (line, column) = (error.line(), error.column());
        let message = error.to_string();
        let place = format!(" at line {line} column {column}");
        let cause = with_suggestion(message.strip_suffix(&place).unwrap_or(&message));
        let whole_line = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        let rest = &whole_line[whole_line.floor_char_boundary(column.saturating_sub(1))..];
        let cause = with_likely_cause(cause, rest);
        let cause = abridge(format_args!("{cause} (column {column})"), MAX_CAUSE_BYTES);
        TextError { line: Some(line), cause }
    })
}

/// Names what pasting often leaves in a file, if `rest`, the text from the error on, starts so.
fn with_likely_cause(cause: String, rest: &str) -> String {
    let starts = |marks: &[&str]| marks.iter().any(|mark| rest.starts_with(mark));
    let likely = match rest.chars().next() {
        Some('`') => "remove the Markdown backticks".to_owned(),
        Some('“' | '”' | '‘' | '’') => "use straight quotation marks".to_owned(),
        Some(space) if space.is_whitespace() && !space.is_ascii() => {
            format!("replace the special space U+{:04X} with a plain one", u32::from(space))
        }
        _ if starts(&["//", "/*"]) => "remove the comment".to_owned(),
        _ if starts(&["NaN", "Infinity"]) => "write a whole number".to_owned(),
        _ => return cause,
    };
    format!("{cause}; {likely}")
}

/// Says that `given` is no known `kind` of thing, and which of the `known` ones was likely meant.
pub fn unknown_name(kind: &str, given: &str, known: &[&str]) -> String {
    let given = abridge(given, MAX_QUOTED_BYTES);
    let shown = given.escape_debug();
    let likeness = |name: &&str| strsim::jaro_winkler(&given.to_lowercase(), name);
    let closest = known.iter().max_by(|left, right| likeness(left).total_cmp(&likeness(right)));
    match closest {
        Some(name) if likeness(name) > 0.8 => {
            format!("unknown {kind} `{shown}`; did you mean `{name}`?")
        }
        Some(_) => format!("unknown {kind} `{shown}`; the choices are {}", known.join(", ")),
        None => format!("unknown {kind} `{shown}`; none is expected here"),
    }
}

/// Rewrites serde's "unknown field `x`, expected one of `a`, `b`".
pub(crate) fn with_suggestion(message: &str) -> String {
    let kind = match message.split(" `").next() {
        Some("unknown field") => "key",
        Some("unknown variant") => "value",
        _ => return message.to_owned(),
    };
    match message.split('`').skip(1).step_by(2).collect::<Vec<_>>().split_first() {
        Some((given, known)) => unknown_name(kind, given, known),
        None => message.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[test]
    fn an_error_does_not_echo_a_long_input() {
        let long = "é".repeat(100_000);
        for error in [
            from_toml::<Sample>(format!("window = \"{long}\"").as_bytes()).unwrap_err(),
            from_toml::<Sample>(format!("\"{long}\" = 1").as_bytes()).unwrap_err(),
            from_json::<Sample>(format!("{{\"window\": \"{long}\"}}").as_bytes()).unwrap_err(),
        ] {
            let says_what =
                error.cause().contains("expected u32") || error.cause().contains("unknown key");
            assert!(error.cause().len() <= MAX_CAUSE_BYTES && says_what, "{error}");
        }
    }

    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        name: String,
        window: u32,
    }

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let plain = "name = \"Zoë\"\nwindow = 3\n";
        let marked = format!("\u{FEFF}{}", plain.replace('\n', "\r\n"));
        for saved in [
            marked.clone().into_bytes(),
            plain.replace('\n', "\r").into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(plain, u16::to_le_bytes),
            utf16(plain, u16::to_be_bytes),
        ] {
            assert_eq!(from_toml(&saved), Ok(Sample { name: "Zoë".into(), window: 3 }));
        }
    }

    #[test]
    fn what_pasting_leaves_behind_is_named() {
        let toml = |text: &str| from_toml::<Sample>(text.as_bytes()).unwrap_err().to_string();
        let json = |text: &str| from_json::<Sample>(text.as_bytes()).unwrap_err().to_string();
        for (error, remedy) in [
            (toml("```toml\nwindow = 3"), "Markdown"),
            (toml("window =\u{A0}3"), "U+00A0"),
            (toml("name = “a”"), "straight quotation marks"),
            (json("```json\n{}"), "Markdown"),
            (json("// why\n{}"), "remove the comment"),
            (json("{\"name\": \"é\", \"window\": NaN}"), "whole number"),
        ] {
            assert!(error.contains(remedy), "{error}");
        }
    }

    #[test]
    fn errors_give_the_line_the_key_and_a_suggestion() {
        let error = |text: &[u8]| from_toml::<Sample>(text).unwrap_err().to_string();
        assert_eq!(
            error(b"name = 'a'\nwindwo = 3"),
            "line 2: unknown key `windwo`; did you mean `window`?"
        );
        assert!(error(b"name = 'a'\nwindow = -3").starts_with("line 2: `window`: invalid value"));
        assert!(error(b"window = 3\nname = 'Zo\xEB'").starts_with("line 2: this is not UTF-8"));
        let json = from_json::<Sample>(b"{\n\"nmae\": 1}").unwrap_err().to_string();
        assert!(json.starts_with("line 2: unknown key `nmae`; did you mean `name`?"), "{json}");
    }
}
