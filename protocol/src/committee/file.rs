//! The committee file.

use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::{Committee, CommitteeError, Member};
use crate::text::{self, TextError};
use crate::{Parameters, ProtocolVersion};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct CommitteeFile<M> {
    version: u32,
    /// Says that nobody chose this protocol. It matters only to a change of committee.
    #[serde(default, skip_serializing)]
    #[expect(dead_code, reason = "it is only to be accepted here")]
    default_protocol: Option<ProtocolVersion>,
    #[serde(default)]
    parameters: Parameters,
    member: Vec<M>,
}

/// The part of the file that every version has.
#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

/// A later protocol may come with keys of its own, which must not be taken for typing errors.
#[derive(Deserialize)]
struct WithProtocol {
    parameters: OnlyProtocol,
}

#[derive(Deserialize)]
struct OnlyProtocol {
    protocol: ProtocolVersion,
}

impl Committee {
    /// Reads and checks a committee file.
    pub fn from_toml(bytes: &[u8]) -> Result<Self, TextError> {
        let text = text::decode(bytes)?;
        let text = text.as_bytes();
        if let Ok(Versioned { version }) = text::from_toml(text)
            && version != VERSION
        {
            let cause = format!("the file has version {version}, and this build reads {VERSION}");
            return Err(TextError::new(cause));
        }
        if let Ok(WithProtocol { parameters }) = text::from_toml(text) {
            parameters.protocol.check().map_err(TextError::new)?;
        }
        let file: CommitteeFile<Spanned<Member>> =
            text::from_toml(text).map_err(|error| naming_the_member(error, text))?;
        let offsets: Vec<usize> = file.member.iter().map(|member| member.span().start).collect();
        let members = file.member.into_iter().map(Spanned::into_inner).collect();
        Self::new(members, file.parameters).map_err(|error| match &error {
            CommitteeError::Member { validator, .. } => {
                TextError::at(text, offsets[validator.index()], &error)
            }
            _ => TextError::new(error),
        })
    }

    /// Writes the committee file.
    pub fn to_toml(&self) -> String {
        let parameters = self.parameters.clone();
        let file = CommitteeFile {
            version: VERSION,
            default_protocol: None,
            parameters,
            member: self.members.clone(),
        };
        toml::to_string(&file).expect("every field has a TOML form")
    }
}

/// Adds which member is at fault, if the file is sound TOML and one of them is.
fn naming_the_member(error: TextError, text: &[u8]) -> TextError {
    let Ok(file) = text::from_toml::<CommitteeFile<toml::Table>>(text) else { return error };
    let mut members = file.member.into_iter().enumerate();
    match members.find(|(_, member)| member.clone().try_into::<Member>().is_err()) {
        Some((number, member)) => {
            let name = member.get("name").and_then(toml::Value::as_str).unwrap_or_default();
            let cause = format!("member {number} ({name:?}): {}", error.cause());
            error.with_cause(cause)
        }
        None => error,
    }
}
