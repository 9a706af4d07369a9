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
    text: Option<String>,
}

/// The parameters called `names`, in that order. There may be no others.
pub(super) fn parameters<const N: usize>(
    request: &HttpRequest,
    names: [&'static str; N],
) -> Answer<[Parameter; N]> {
    let mut found = names.map(|name| Parameter { name, text: None });
    for (name, text) in url::form_urlencoded::parse(request.query_string().as_bytes()) {
        let unknown = || ApiError::bad_request(unknown_name("parameter", &name, &names));
        let parameter = found.iter_mut().find(|known| known.name == name).ok_or_else(unknown)?;
        if parameter.text.replace(text.into_owned()).is_some() {
            return Err(ApiError::bad_request(format!("`{name}` is given twice")));
        }
    }
    Ok(found)
}

impl Parameter {
    pub(super) fn parse<T: FromStr>(self, expected: &str) -> Answer<Option<T>> {
        let Self { name, text } = self;
        let wrong = |text| ApiError::bad_request(format!("`{name}` is `{text}`; give {expected}"));
        text.map(|text| text.parse().map_err(|_| wrong(text))).transpose()
    }

    pub(super) fn number_or(self, default: u64) -> Answer<u64> {
        Ok(self.parse("a whole number from 0 up")?.unwrap_or(default))
    }

    pub(super) fn flag_or(self, default: bool) -> Answer<bool> {
        Ok(self.parse("true or false")?.unwrap_or(default))
    }
}
