//! The parameters after a URL's `?`. A mistake in one is an error, never a silent default.
//!
//! `web::Query` would be shorter, but its error for a bad value names neither the parameter nor the
//! value: `?from=x&limit=5` gives only "invalid digit found in string".

use std::str::FromStr;

use actix_web::HttpRequest;
use hammerhead_protocol::text::unknown_name;

use super::error::{Answer, ApiError};

pub(super) struct Parameter {
    name: &'static str,
    texts: Vec<String>,
}

/// The parameters called `names`, in that order. There may be no others.
pub(super) fn parameters<const N: usize>(
    request: &HttpRequest,
    names: [&'static str; N],
) -> Answer<[Parameter; N]> {
    let mut found = names.map(|name| Parameter { name, texts: Vec::new() });
    for (name, text) in url::form_urlencoded::parse(request.query_string().as_bytes()) {
        let unknown = || ApiError::bad_request(unknown_name("parameter", &name, &names));
        let parameter = found.iter_mut().find(|known| known.name == name).ok_or_else(unknown)?;
        parameter.texts.push(text.into_owned());
    }
    Ok(found)
}

impl Parameter {
    pub(super) fn parse<T: FromStr>(self, expected: &str) -> Answer<Option<T>> {
        let Self { name, mut texts } = self;
        let text = texts.pop();
        if !texts.is_empty() {
            return Err(ApiError::bad_request(format!("`{name}` is given twice")));
        }
        let wrong = |text| ApiError::bad_request(format!("`{name}` is `{text}`; give {expected}"));
        text.map(|text| text.parse().map_err(|_| wrong(text))).transpose()
    }

    /// Each `KEY=VALUE` that it was given, of at most `limit`.
    pub(super) fn pairs(self, limit: usize) -> Answer<Vec<(String, String)>> {
        let Self { name, texts } = self;
        if texts.len() > limit {
            return Err(ApiError::bad_request(format!(
                "`{name}` is given more than {limit} times"
            )));
        }
        let pair = |text: &String| {
            let wrong = || ApiError::bad_request(format!("`{name}` is `{text}`; give KEY=VALUE"));
            text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or_else(wrong)
        };
        texts.iter().map(pair).collect()
    }

    pub(super) fn number_or(self, default: u64) -> Answer<u64> {
        Ok(self.parse("a whole number from 0 up")?.unwrap_or(default))
    }

    pub(super) fn flag_or(self, default: bool) -> Answer<bool> {
        Ok(self.parse("true or false")?.unwrap_or(default))
    }
}
