//! Calls to EC2, through the `aws` command-line client.
//!
//! The client follows `NextToken` to the last page, and repeats a throttled request with growing,
//! jittered pauses. It keeps one idempotency token across the repeats of a launch.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::machine::Name;
use crate::program::{self, Ended};
use crate::retry::repeat;
use crate::settings::Settings;

pub(super) const TAG: &str = "hammerhead-testbed";
const MAX_ATTEMPTS: &str = "10";
/// EC2 throttles requests without a page size sooner.
const PAGE_SIZE: &str = "200";
/// EC2 is eventually consistent: these errors pass once it has caught up with an earlier call.
const PASSING_ERRORS: [&str; 3] =
    ["(InvalidGroup.NotFound)", "(InvalidInstanceID.NotFound)", "(DependencyViolation)"];
const CONSISTENCY_PATIENCE: Duration = Duration::from_secs(180);
/// The client's variables that say how to reach EC2. Any other could choose another account than
/// the `token_file` does.
const KEPT_VARIABLES: [&str; 3] = ["AWS_CA_BUNDLE", "AWS_ENDPOINT_URL", "AWS_USE_"];

/// One region's EC2, as one testbed sees it.
pub(super) struct Client<'a> {
    pub(super) settings: &'a Settings,
    pub(super) token_file: &'a Path,
    pub(super) region: &'a Name,
}

impl Client<'_> {
    /// Sends `request`, whose fields are those of EC2's API.
    pub(super) fn ask<T: DeserializeOwned>(&self, action: &str, request: Value) -> Result<T> {
        self.parse(action, &self.send(action, &request, &[])?)
    }

    pub(super) fn tell(&self, action: &str, request: Value) -> Result {
        self.send(action, &request, &[]).map(drop)
    }

    /// The same as [`Self::ask`], for an answer that comes in pages.
    pub(super) fn list<T: DeserializeOwned>(&self, action: &str, request: Value) -> Result<T> {
        self.parse(action, &self.send(action, &request, &["--page-size", PAGE_SIZE])?)
    }

    /// A request for the resources that bear the testbed's tag.
    pub(super) fn tagged(&self) -> Value {
        json!({"Filters": [{"Name": format!("tag:{TAG}"), "Values": [self.settings.testbed_id]}]})
    }

    /// Tags for a request that creates a resource, so that it never exists without them.
    pub(super) fn tags(&self, resource: &str) -> Value {
        let id = &self.settings.testbed_id;
        let tags = json!([{"Key": TAG, "Value": id}, {"Key": "Name", "Value": id}]);
        json!({"ResourceType": resource, "Tags": tags})
    }

    fn parse<T: DeserializeOwned>(&self, action: &str, answer: &str) -> Result<T> {
        let source = format!("the answer of {} to {action}", self.region);
        serde_json::from_str(answer).map_err(Error::unreadable(source))
    }

    fn send(&self, action: &str, request: &Value, flags: &[&str]) -> Result<String> {
        let mut aws = Command::new("aws");
        aws.args(["ec2", action, "--region", self.region.as_str(), "--output", "json"]).args(flags);
        aws.arg("--cli-input-json").arg(request.to_string());
        aws.args(self.settings.endpoint_url.iter().map(|url| format!("--endpoint-url={url}")));
        for (variable, _) in std::env::vars_os() {
            let starts_with =
                |start: &str| variable.as_encoded_bytes().starts_with(start.as_bytes());
            if starts_with("AWS_") && !KEPT_VARIABLES.into_iter().any(starts_with) {
                aws.env_remove(variable);
            }
        }
        aws.args(self.settings.profile.iter().map(|profile| format!("--profile={profile}")));
        aws.env("AWS_SHARED_CREDENTIALS_FILE", self.token_file).envs([
            // A role or a single sign-on in `~/.aws/config` would win over the `token_file`.
            ("AWS_CONFIG_FILE", "/dev/null"),
            ("BOTO_CONFIG", "/dev/null"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_RETRY_MODE", "standard"),
            ("AWS_MAX_ATTEMPTS", MAX_ATTEMPTS),
            ("AWS_PAGER", ""),
        ]);
        let is_final =
            |ended: &Ended| !PASSING_ERRORS.iter().any(|code| ended.complaint.contains(code));
        repeat(CONSISTENCY_PATIENCE, || program::run(aws.stdin(Stdio::null())), is_final)?
            .output(|| format!("{}: {action}", self.region))
    }
}
