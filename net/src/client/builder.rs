//! Setting up clients with a token, and with the certificates that they trust.

use std::time::Duration;

use hammerhead_protocol::Committee;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use reqwest::{Certificate, Url, redirect};

use super::error::first_cause;
use super::{Client, ClientError, NodeClient};
use crate::api::Token;

/// Less than a node keeps an idle connection, so that no request meets one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_IDLE_CONNECTIONS: usize = 256;

/// Makes clients of guarded nodes. The default sends no token, and trusts the system's certificate
/// authorities.
///
/// ```no_run
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let builder = hammerhead_net::ClientBuilder::default()
///     .token(std::fs::read_to_string("shop.token")?.parse()?)
///     .trust(&std::fs::read_to_string("ca.crt")?)?;
/// builder.nodes(["https://ann.example.org:8000"])?.submit("hello").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone, Default)]
pub struct ClientBuilder {
    token: Option<Token>,
    trusted: Vec<Certificate>,
}

impl ClientBuilder {
    /// Sends `token` with every request, to every node.
    #[must_use]
    pub fn token(self, token: Token) -> Self {
        Self { token: Some(token), ..self }
    }

    /// Trusts the certificates in `pem`, and no longer the system's.
    pub fn trust(mut self, pem: &str) -> Result<Self, ClientError> {
        let found = Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default();
        if found.is_empty() {
            return Err(ClientError::Setup("it holds no certificate in PEM form".into()));
        }
        self.trusted.extend(found);
        Ok(self)
    }

    /// As [`NodeClient::new`].
    pub fn node(&self, url: impl AsRef<str>) -> Result<NodeClient, ClientError> {
        let url = base_url(url.as_ref())?;
        let mut http = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .default_headers(self.headers()?)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS);
        // Plain HTTP must work on a machine that has no certificate authorities to load.
        if !self.trusted.is_empty() || !url.starts_with("https:") {
            http = http.tls_certs_only(self.trusted.iter().cloned());
        }
        let http = http.build().map_err(|error| {
            ClientError::Setup(format!("cannot set up TLS: {}", first_cause(&error)))
        })?;
        Ok(NodeClient::on(http, url))
    }

    /// As [`Client::new`].
    pub fn nodes(
        &self,
        urls: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Client, ClientError> {
        Client::of(
            self,
            urls.into_iter().map(|url| (None, url)).collect(),
            "no node's URL was given",
        )
    }

    /// As [`Client::for_committee`].
    pub fn committee(&self, committee: &Committee) -> Result<Client, ClientError> {
        Client::of_members(self, committee)
    }

    fn headers(&self) -> Result<HeaderMap, ClientError> {
        let Some(token) = &self.token else { return Ok(HeaderMap::new()) };
        let mut value = HeaderValue::try_from(format!("Bearer {}", token.reveal()))
            .map_err(|error| ClientError::Setup(error.to_string()))?;
        // This keeps it out of the client's `Debug` form.
        value.set_sensitive(true);
        Ok(HeaderMap::from_iter([(AUTHORIZATION, value)]))
    }
}

/// `text` without a slash at its end. `http://` may be left out.
fn base_url(text: &str) -> Result<String, ClientError> {
    let text = text.trim();
    let whole = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    let cause = match Url::parse(&whole) {
        Ok(url) if !matches!(url.scheme(), "http" | "https") => {
            "this client speaks only http and https".into()
        }
        Ok(url) if url.query().or(url.fragment()).is_some() => "it has a `?` or `#`".into(),
        Ok(url) => return Ok(url.as_str().trim_end_matches('/').to_owned()),
        Err(error) => error.to_string(),
    };
    let example = "http://127.0.0.1:8000";
    Err(ClientError::Setup(format!("`{text}` is not a node's URL, such as {example}: {cause}")))
}
