//! Who a request comes from, and whether they may make it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use actix_web::http::StatusCode;
use actix_web::http::header::HeaderValue;

use super::error::{Answer, ApiError};
use crate::ClientId;
use crate::config::{ApiConfig, FileError, Permission, read_token};

/// Shorter tokens could be guessed, since nothing slows a client that tries many.
const MIN_TOKEN_CHARACTERS: usize = 16;
/// One site usually has all the addresses that share these bits.
const IPV6_SITE_MASK: u128 = u128::MAX << 64;

/// A client, as far as the node can tell clients apart. Limits are shared among these.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Caller {
    /// Whoever holds the token of this name.
    Token(Arc<str>),
    /// Whoever connects from this address without one.
    Address(IpAddr),
}

impl Caller {
    /// What a mempool knows the caller as.
    pub(super) fn id(&self) -> ClientId {
        match self {
            Self::Token(name) => ClientId::new(name),
            Self::Address(address) => ClientId::new(address.to_string()),
        }
    }

    fn at(address: IpAddr) -> Self {
        Self::Address(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & IPV6_SITE_MASK).into(),
            address => address,
        })
    }
}

/// What each token allows, and what is allowed without one.
pub(super) struct Guard {
    /// By the token's hash, so the time that a lookup takes says nothing about a token.
    tokens: HashMap<blake3::Hash, (Arc<str>, Vec<Permission>)>,
    anonymous: Vec<Permission>,
}

impl Guard {
    pub(super) fn load(config: &ApiConfig) -> Result<Self, FileError> {
        let mut tokens = HashMap::new();
        for listed in &config.tokens {
            let (token, refuse) =
                (read_token(&listed.file)?, |cause| Err(FileError::new(&listed.file, cause)));
            if token.reveal().len() < MIN_TOKEN_CHARACTERS {
                return refuse(format!(
                    "a token needs at least {MIN_TOKEN_CHARACTERS} characters; make one with \
                     `openssl rand -hex 32`"
                ));
            }
            let holder = (listed.name.as_str().into(), listed.may.clone());
            if let Some((other, _)) = tokens.insert(blake3::hash(token.reveal().as_bytes()), holder)
            {
                return refuse(format!("`{other}` and `{}` have the same token", listed.name));
            }
        }
        Ok(Self { tokens, anonymous: config.anonymous_permissions() })
    }

    /// The caller, if they have one of the permissions in `enough`.
    pub(super) fn check(
        &self,
        authorization: Option<&HeaderValue>,
        address: IpAddr,
        enough: &[Permission],
    ) -> Answer<Caller> {
        let allows = |may: &[Permission]| enough.iter().any(|needed| may.contains(needed));
        let needed = enough.first().map(Permission::to_string).unwrap_or_default();
        let refuse = |status, cause: String| Err(ApiError::new(status, cause));
        // On a node that has no tokens, the header is meant for a proxy in front of it.
        let given = authorization.filter(|_| !self.tokens.is_empty()).and_then(bearer_token);
        match given.map(|token| self.tokens.get(&blake3::hash(token))) {
            None if allows(&self.anonymous) => Ok(Caller::at(address)),
            None => {
                refuse(StatusCode::UNAUTHORIZED, format!("this needs a token that may {needed}"))
            }
            Some(None) => {
                refuse(StatusCode::UNAUTHORIZED, "this node does not know the token".into())
            }
            Some(Some((name, may))) if allows(may) || allows(&self.anonymous) => {
                Ok(Caller::Token(name.clone()))
            }
            Some(Some((name, _))) => {
                refuse(StatusCode::FORBIDDEN, format!("the token `{name}` may not {needed}"))
            }
        }
    }
}

fn bearer_token(authorization: &HeaderValue) -> Option<&[u8]> {
    let (scheme, token) = authorization.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_gains_no_share_by_writing_its_address_another_way() {
        let at = |address: &str| Caller::at(address.parse().unwrap());
        assert_eq!(at("::ffff:192.0.2.1"), at("192.0.2.1"));
        assert_ne!(at("::ffff:192.0.2.1"), at("::ffff:192.0.2.2"));
        assert_eq!(at("2001:db8::1"), at("2001:db8::2"));
        assert_ne!(at("2001:db8::1"), at("2001:db8:0:1::1"));
    }
}
