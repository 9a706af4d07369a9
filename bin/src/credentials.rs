//! The flags with which a command gets into a guarded node.

use std::path::PathBuf;

use hammerhead_actors::config::{FileError, read_pem, read_token};
use hammerhead_net::ClientBuilder;

use crate::failure::{BadInput, Failure, Outcome};

/// No flag takes the token itself, because other users of a machine can see a command's arguments.
const TOKEN_VARIABLE: &str = "HAMMERHEAD_TOKEN";

#[derive(clap::Args)]
pub(crate) struct Credentials {
    /// A file with the bearer token to send [default: the variable HAMMERHEAD_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For https, trust the certificates in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Credentials {
    pub(crate) fn builder(&self) -> Outcome<ClientBuilder> {
        let mut builder = ClientBuilder::default();
        if let Some(path) = &self.token_file {
            builder = builder.token(read_token(path).bad_input()?);
        } else if let Some(text) = std::env::var_os(TOKEN_VARIABLE).filter(|text| !text.is_empty())
        {
            let token = text.to_string_lossy().parse();
            let token = token.map_err(|error| Failure::input(format!("{TOKEN_VARIABLE}: {error}")));
            builder = builder.token(token?);
        }
        let Some(path) = &self.ca_file else { return Ok(builder) };
        let trusting = builder.trust(&read_pem(path).bad_input()?);
        trusting.map_err(|error| FileError::new(path, error)).bad_input()
    }
}
