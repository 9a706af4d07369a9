//! The `[api]` of a config file: TLS, and who may do what.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

const MAX_NAME_CHARACTERS: usize = 64;

/// How the HTTP API is guarded. By default it is not.
///
/// ```
/// use hammerhead_actors::config::{ApiConfig, Permission, Tls, TokenFile};
///
/// let mut api = ApiConfig::default();
/// api.tls = Some(Tls::new("api.crt", "api.key"));
/// api.tokens.push(TokenFile::new("shop", "shop.token", [Permission::Read, Permission::Submit]));
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ApiConfig {
    /// What a client may do without a token. If unset: everything while there are no tokens, and
    /// otherwise nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anonymous: Option<Vec<Permission>>,
    /// If set, the API speaks only HTTPS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// The bearer tokens that the node knows.
    #[serde(rename = "token", skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<TokenFile>,
}

/// Something that a client may do. None implies another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Permission {
    /// Query the application, and read the history, the status and the metrics.
    Read,
    /// Submit transactions, and get their results.
    Submit,
    /// Have the validator endorse another committee.
    Administer,
}

/// The files of a TLS server.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Tls {
    /// The certificate and then any intermediate ones, in PEM form.
    pub certificate: PathBuf,
    /// Its private key, in PEM form.
    pub key: PathBuf,
}

/// A bearer token. The secret is in a file of its own, so that a config can be shown to others.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TokenFile {
    /// What its holder is called in errors, and to a [`Mempool`](crate::Mempool).
    pub name: String,
    /// The file that holds the token.
    pub file: PathBuf,
    /// What its holder may do.
    pub may: Vec<Permission>,
}

impl ApiConfig {
    /// The URL of an API that is guarded in this way and reached at `address`.
    pub fn url(&self, address: SocketAddr) -> String {
        format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" })
    }

    #[cfg(feature = "http")]
    pub(crate) fn anonymous_permissions(&self) -> Vec<Permission> {
        match &self.anonymous {
            Some(listed) => listed.clone(),
            None if self.tokens.is_empty() => {
                vec![Permission::Read, Permission::Submit, Permission::Administer]
            }
            None => Vec::new(),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        for (place, TokenFile { name, may, .. }) in self.tokens.iter().enumerate() {
            let is_plain = |letter: char| letter.is_alphanumeric() || "-_.".contains(letter);
            if !(1..=MAX_NAME_CHARACTERS).contains(&name.chars().count())
                || !name.chars().all(is_plain)
            {
                return Err(format!(
                    "a token's `name` is 1 to {MAX_NAME_CHARACTERS} letters, digits, `-`, `_` or `.`"
                ));
            } else if self.tokens[..place].iter().any(|earlier| earlier.name == *name) {
                return Err(format!("two tokens are named `{name}`"));
            } else if may.is_empty() {
                return Err(format!("the token `{name}` may do nothing; list something in `may`"));
            }
        }
        Ok(())
    }

    pub(super) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// Makes its paths start at `folder`.
    pub(super) fn resolve(&mut self, folder: &Path) {
        let tls = self.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]);
        for path in tls.chain(self.tokens.iter_mut().map(|token| &mut token.file)) {
            *path = folder.join(&path);
        }
    }
}

impl Tls {
    /// The server with these files.
    pub fn new(certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { certificate: certificate.into(), key: key.into() }
    }
}

impl TokenFile {
    /// The token in `file`, whose holder `name` has the permissions in `may`.
    pub fn new(
        name: impl Into<String>,
        file: impl Into<PathBuf>,
        may: impl IntoIterator<Item = Permission>,
    ) -> Self {
        Self { name: name.into(), file: file.into(), may: may.into_iter().collect() }
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Read => "read",
            Self::Submit => "submit",
            Self::Administer => "administer",
        })
    }
}
