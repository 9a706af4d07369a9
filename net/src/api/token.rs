//! A bearer token.

use std::fmt;
use std::str::FromStr;

const MAX_TOKEN_CHARACTERS: usize = 8192;

/// A secret that a request carries as `Authorization: Bearer TOKEN`. Its `Debug` form hides it.
#[derive(Clone)]
pub struct Token(String);

/// Text that cannot be a [`Token`]. The error does not quote it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a token is one word of up to {MAX_TOKEN_CHARACTERS} ASCII letters, digits and `-._~+/=`, \
     with nothing else beside it"
)]
#[non_exhaustive]
pub struct BadToken;

impl Token {
    /// The secret itself.
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

/// Leaves out any space or line ending around the token.
impl FromStr for Token {
    type Err = BadToken;

    fn from_str(text: &str) -> Result<Self, BadToken> {
        let (text, is_allowed) =
            (text.trim(), |byte: u8| byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte));
        let is_token =
            (1..=MAX_TOKEN_CHARACTERS).contains(&text.len()) && text.bytes().all(is_allowed);
        is_token.then(|| Self(text.to_owned())).ok_or(BadToken)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Token(hidden)")
    }
}
