//! The committee file, and the member files that it is made from.

use std::path::Path;

use hammerhead_net::check_address;
use hammerhead_protocol::text::{self, TextError};
use hammerhead_protocol::{Committee, CommitteeError, Member, Parameters, Policies, PolicyError};
use serde::{Deserialize, Serialize};

use super::FileError;
use super::file::{MAX_TOML_MIB, check_version, error_at_value, read};
use super::new_files::NewFiles;

const MEMBER_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct MemberFile {
    version: u32,
    member: Member,
}

/// Reads a committee file, and checks its keys, stakes, parameters and addresses.
pub fn read_committee(path: impl AsRef<Path>) -> Result<Committee, FileError> {
    read(path.as_ref(), MAX_TOML_MIB, parse_committee)
}

pub(super) fn parse_committee(bytes: &[u8]) -> Result<Committee, TextError> {
    let committee = Committee::from_toml(bytes)?;
    check_addresses(&committee).map_err(|bad| bad.within(bytes))?;
    Ok(committee)
}

/// Writes a committee file, unless `path` exists. A built-in policy's options are checked first.
pub fn write_committee(path: impl AsRef<Path>, committee: &Committee) -> Result<(), FileError> {
    write_under("", path.as_ref(), committee)
}

pub(super) fn write_under(
    heading: &str,
    path: &Path,
    committee: &Committee,
) -> Result<(), FileError> {
    let unwritten = |cause| FileError::new(path, format!("not written: {cause}"));
    check_addresses(committee).map_err(|bad| unwritten(bad.cause))?;
    check_built_in_policy(committee).map_err(|error| unwritten(error.0))?;
    NewFiles::default().public(path, format!("{heading}{}", committee.to_toml())).write()
}

/// Reads and checks the file in which an operator makes a validator known.
pub fn read_member(path: impl AsRef<Path>) -> Result<Member, FileError> {
    read(path.as_ref(), MAX_TOML_MIB, |bytes| {
        check_version(bytes, MEMBER_VERSION)?;
        if text::from_toml::<toml::Table>(bytes)?.keys().any(|key| key.ends_with("_seed")) {
            return Err(TextError::new("this is a secret key file; give the member file instead"));
        }
        let MemberFile { member, .. } = text::from_toml(bytes)?;
        check_member(&member).map_err(|bad| bad.within(bytes))?;
        Committee::new(vec![member.clone()], Parameters::default()).map_err(
            |error| match error {
                CommitteeError::Member { cause, .. } => TextError::new(cause),
                other => TextError::new(other),
            },
        )?;
        Ok(member)
    })
}

pub(super) fn member_to_toml(member: &Member) -> String {
    let file = MemberFile { version: MEMBER_VERSION, member: member.clone() };
    let fields = toml::to_string(&file).expect("every field has a TOML form");
    format!("# Public: send this to whoever runs `hammerhead genesis --members`.\n{fields}")
}

/// Other policies are their authors' to check, when a node starts.
pub(super) fn check_built_in_policy(committee: &Committee) -> Result<(), PolicyError> {
    Policies::default().check_options(committee)
}

/// An address or URL that nobody could use.
pub(super) struct BadAddress {
    value: String,
    pub(super) cause: String,
}

impl BadAddress {
    pub(super) fn within(self, file: &[u8]) -> TextError {
        error_at_value(file, &self.value, self.cause)
    }
}

pub(super) fn check_multiaddrs(key: &str, addresses: &[String]) -> Result<(), BadAddress> {
    addresses.iter().try_for_each(|address| {
        check_address(address).map_err(|error| BadAddress {
            value: address.clone(),
            cause: format!("`{key}`: {error}"),
        })
    })
}

fn check_addresses(committee: &Committee) -> Result<(), BadAddress> {
    committee.members().iter().enumerate().try_for_each(|(number, member)| {
        check_member(member).map_err(|BadAddress { value, cause }| BadAddress {
            value,
            cause: format!("member {number} ({:?}): {cause}", member.name),
        })
    })
}

pub(super) fn check_member(member: &Member) -> Result<(), BadAddress> {
    check_multiaddrs("addresses", &member.addresses)?;
    match &member.api {
        Some(api) if !is_base_url(api) => Err(BadAddress {
            value: api.clone(),
            cause: format!("`api`: {api:?} is not a URL like \"http://a.example.org:8000\""),
        }),
        _ => Ok(()),
    }
}

fn is_base_url(text: &str) -> bool {
    // The parser forgives stray spaces and missing slashes, but clients append to the text itself.
    let plain = !text.contains(char::is_whitespace)
        && (text.starts_with("http://") || text.starts_with("https://"));
    plain && url::Url::parse(text).is_ok_and(|url| url.query().or(url.fragment()).is_none())
}
