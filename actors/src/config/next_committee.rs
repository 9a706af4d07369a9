//! A committee file as the description of a change.
//!
//! The same command writes a chain's first committee and each later one. A file that was made with
//! no thought for the protocol must not switch it for good, and one that was made with no thought
//! for any parameter must not reset them. So such a file says that nobody chose its protocol.

use std::path::Path;

use hammerhead_protocol::{Committee, Member, Parameters, ProtocolVersion, text};
use serde::Deserialize;

use super::FileError;
use super::committee::{parse_committee, write_under};
use super::file::{MAX_TOML_MIB, read};

/// What a file says about its protocol, beyond the value that follows from it.
#[derive(Deserialize)]
struct Remarks {
    default_protocol: Option<ProtocolVersion>,
    #[serde(default)]
    parameters: toml::Table,
}

/// The committee that an operator wants next.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NextCommittee {
    /// Its members.
    pub members: Vec<Member>,
    /// Its parameters as they stand in the file, whether anybody chose them or not.
    pub written: Parameters,
    /// Whether `genesis` filled in the protocol, and nobody has edited it.
    pub has_default_protocol: bool,
    writes_protocol: bool,
}

impl NextCommittee {
    /// Reads and checks a committee file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        read(path.as_ref(), MAX_TOML_MIB, |bytes| {
            let (committee, remarks) =
                (parse_committee(bytes)?, text::from_toml::<Remarks>(bytes)?);
            let written = committee.parameters().clone();
            Ok(Self {
                members: committee.members().to_vec(),
                has_default_protocol: remarks.default_protocol == Some(written.protocol),
                writes_protocol: remarks.parameters.contains_key("protocol"),
                written,
            })
        })
    }

    /// Like [`write_committee`](super::write_committee), for a committee whose protocol nobody
    /// chose. That protocol holds only if the file starts a chain.
    pub fn write_with_default_protocol(
        path: impl AsRef<Path>,
        committee: &Committee,
    ) -> Result<(), FileError> {
        let heading = format!(
            "# Remove the next line if `reconfigure` is to take this file's protocol, or its defaults.\n\
             default_protocol = {}\n",
            committee.parameters().protocol
        );
        write_under(&heading, path.as_ref(), committee)
    }

    /// Whether the file has nothing but defaults that nobody chose, on a chain that began with
    /// the parameters `first`.
    pub fn names_only_members(&self, first: &Parameters) -> bool {
        if self.has_default_protocol {
            let mut defaults = Parameters::default();
            defaults.protocol = self.written.protocol;
            self.written == defaults.for_new_network()
        } else {
            // The first release writes these with no remark.
            self.written == Parameters::default() && !self.writes_protocol && self.written != *first
        }
    }

    /// The written parameters, as they would be had `genesis` been told to keep `protocol`.
    pub fn under(&self, protocol: ProtocolVersion) -> Parameters {
        let mut parameters = self.written.clone();
        if protocol != parameters.protocol {
            parameters.protocol = protocol;
            // They are a default of the later protocol.
            if parameters.has_strikes() {
                parameters.set_strikes(false);
            }
        }
        parameters.for_new_network()
    }
}
