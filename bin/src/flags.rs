//! Flags that several commands share.

use std::time::Duration;

use hammerhead_actors::config::Tuning;
use hammerhead_protocol::{AppVersion, OptionValue, Parameters, ProtocolVersion};

use crate::failure::{BadInput, Failure, Outcome};

const TOP_K: &str = "top-k";

/// Flags that override [`Parameters`].
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Protocol (the same on every validator)")]
pub(crate) struct ProtocolFlags {
    /// The version of the rules [default: the newest]. The first release reads only 1
    #[arg(long, value_name = "N")]
    pub(crate) protocol: Option<ProtocolVersion>,
    /// The version of the application's logic [default: 1]
    #[arg(long, value_name = "N")]
    app_version: Option<u32>,
    /// The leader policy: hammerhead (the default), round-robin, shoal, carousel, static or top-k
    #[arg(long, value_name = "NAME")]
    pub(crate) policy: Option<String>,
    /// One of the policy's own options; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = policy_option)]
    policy_option: Vec<(String, OptionValue)>,
    /// Let only the N best validators lead; implies `--policy top-k`
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    top_k: Option<u16>,
    /// The paper's protocol: no pipelining and no early commit
    #[arg(long)]
    no_pipeline: bool,
    /// Commits between two changes of the leader schedule
    #[arg(long, value_name = "N")]
    window: Option<u64>,
    /// The most stake that loses its leader slots, in percent
    #[arg(long, value_name = "N")]
    demote_percent: Option<u64>,
    /// How many rounds below the last commit can still be ordered
    #[arg(long, value_name = "N")]
    gc_depth: Option<u64>,
    /// How many of the latest transactions are never executed again; 0 turns this off
    #[arg(long, value_name = "N")]
    dedup_window: Option<usize>,
    /// How many bytes of history lie between two snapshots
    #[arg(long, value_name = "N")]
    snapshot_bytes: Option<u64>,
}

impl ProtocolFlags {
    /// Overrides `parameters` with the flags that were given, and checks the result.
    pub(crate) fn apply(&self, parameters: &mut Parameters) -> Outcome {
        let policy = match (self.policy.as_deref(), self.top_k) {
            (None | Some(TOP_K), Some(_)) => Some(TOP_K),
            (Some(other), Some(_)) => {
                let cause =
                    format!("`--top-k` is for the policy `{TOP_K}`, not `{other}`; drop one");
                return Err(Failure::input(cause));
            }
            (policy, None) => policy,
        };
        if let Some(policy) = policy.filter(|policy| *policy != parameters.policy) {
            parameters.policy = policy.to_owned();
            // They were meant for the policy that this one replaces.
            parameters.policy_options.clear();
        }
        parameters.policy_options.extend(self.policy_option.iter().cloned());
        parameters
            .policy_options
            .extend(self.top_k.map(|k| ("k".to_owned(), OptionValue::Integer(k.into()))));
        parameters.protocol = self.protocol.unwrap_or(parameters.protocol);
        parameters.app_version = self.app_version.map_or(parameters.app_version, AppVersion);
        parameters.pipelined &= !self.no_pipeline;
        parameters.window = self.window.unwrap_or(parameters.window);
        parameters.demote_percent = self.demote_percent.unwrap_or(parameters.demote_percent);
        parameters.gc_depth = self.gc_depth.unwrap_or(parameters.gc_depth);
        parameters.dedup_window = self.dedup_window.unwrap_or(parameters.dedup_window);
        parameters.snapshot_bytes = self.snapshot_bytes.unwrap_or(parameters.snapshot_bytes);
        parameters.check().bad_input()
    }
}

/// A value that does not start like a number, a list or a quotation is plain text.
fn policy_option(text: &str) -> Result<(String, OptionValue), String> {
    let (key, value) = text.split_once('=').unwrap_or_default();
    let (key, value) = (key.trim(), value.trim());
    if key.is_empty() {
        return Err("expected KEY=VALUE, such as k=3".into());
    }
    let value = match serde_json::from_str(value) {
        Ok(value) => value,
        Err(_)
            if value
                .starts_with(|first: char| first.is_ascii_digit() || "-[\"".contains(first)) =>
        {
            return Err(
                "expected a whole number, true, false, \"text\" or a [list] of those".into()
            );
        }
        Err(_) => OptionValue::Text(value.to_owned()),
    };
    Ok((key.to_owned(), value))
}

/// Flags that override [`Tuning`].
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Timing and limits")]
pub(crate) struct TuningFlags {
    /// The longest wait for a round's leader, such as 500ms
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    leader_timeout: Option<Duration>,
    /// Wait that long for every leader, as in the paper
    #[arg(long)]
    fixed_leader_wait: bool,
    /// How many bytes of history each node keeps
    #[arg(long, value_name = "N")]
    keep_bytes: Option<u64>,
}

impl TuningFlags {
    /// Overrides `tuning` with the flags that were given, and checks the result.
    pub(crate) fn apply(&self, tuning: &mut Tuning) -> Outcome {
        tuning.leader_timeout = self.leader_timeout.unwrap_or(tuning.leader_timeout);
        tuning.fixed_leader_wait |= self.fixed_leader_wait;
        tuning.keep_bytes = self.keep_bytes.unwrap_or(tuning.keep_bytes);
        tuning.check().bad_input()
    }
}
