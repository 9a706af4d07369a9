//! The load generators of one run.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use hammerhead_testkit::Report;
use humantime::format_duration;

use super::Bench;
use crate::error::{Error, Result};
use crate::machine::Host;
use crate::parallel::each;
use crate::remote::Process;
use crate::retry::repeat;

/// How often generators are looked after. Each look costs their machine an SSH handshake.
const CHECK_INTERVAL: Duration = Duration::from_secs(30);
/// How long after its duration a generator may drain and check.
const REPORT_PATIENCE: Duration = Duration::from_secs(300);

pub(super) struct Generator<'a> {
    pub(super) host: &'a Host,
    /// The validators that it sends to: their numbers and APIs.
    targets: Vec<(usize, SocketAddr)>,
    rate: u64,
}

impl<'a> Bench<'a> {
    /// Dedicated clients each load all live validators. Without any, each loads itself.
    pub(super) fn generators(&self, load: u64) -> Vec<Generator<'a>> {
        let live = self.placement.live();
        let all = Vec::from_iter(live.iter().map(|each| (each.number, each.shared_api)));
        let places: Vec<_> = match self.placement.clients {
            [] => live.iter().map(|each| (each.host, vec![(each.number, each.api)])).collect(),
            clients => clients.iter().map(|host| (*host, all.clone())).collect(),
        };
        let rates = shares(load, places.len() as u64);
        places
            .into_iter()
            .zip(rates)
            .map(|((host, targets), rate)| Generator { host, targets, rate })
            .collect()
    }

    pub(super) fn start_load(&self, generators: &[Generator], committee: &str) -> Result {
        each(generators, |generator| {
            let targets = with_apis(committee, &generator.targets)?;
            self.remote.put(generator.host, "targets.toml", &targets)
        })?;
        let start = |generator: &Generator| {
            let flags = [
                format!("--rate={}", generator.rate),
                format!("--duration={}", format_duration(self.options.duration)),
                format!("--warmup={}", format_duration(self.options.warmup)),
                format!("--tx-size={}", self.options.setup.tx_size),
            ];
            let mut command =
                vec!["./hammerhead", "load", "--json", "--committee=run/targets.toml"];
            command.extend(flags.iter().map(String::as_str));
            self.remote.spawn(generator.host, Process::Load, &command)
        };
        each(generators, start).map(drop)
    }

    pub(super) fn await_reports(&self, generators: &[Generator]) -> Result<Vec<Report>> {
        let is_running =
            |generator: &Generator| self.remote.is_running(generator.host, Process::Load);
        let end = Instant::now() + self.options.warmup + self.options.duration;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            sleep(left.min(CHECK_INTERVAL));
            if each(generators, is_running)?.contains(&false) {
                break;
            }
        }
        // One that has failed is named now, not after the others have run to their end.
        each(generators, |generator| match is_running(generator)? {
            true => Ok(None),
            false => self.report(generator).map(Some),
        })?;
        let patience = end.saturating_duration_since(Instant::now()) + REPORT_PATIENCE;
        each(generators, |generator| {
            if repeat(patience, || is_running(generator), |running| !running)? {
                let address = &generator.host.address;
                return Err(Error::Failed(format!("{address}: the load generator does not end")));
            }
            self.report(generator)
        })
    }

    fn report(&self, generator: &Generator) -> Result<Report> {
        let printed = self.remote.get(generator.host, "load.out")?;
        if printed.is_empty() {
            return Err(self.remote.obituary(generator.host, Process::Load));
        }
        let source = format!("the report of {}", generator.host.address);
        serde_json::from_str(&printed).map_err(Error::unreadable(source))
    }
}

/// Up to `count` rates, none of them 0, that add up to `load`.
fn shares(load: u64, count: u64) -> impl Iterator<Item = u64> {
    (0..count.min(load)).map(move |place| load / count + u64::from(place < load % count))
}

/// The committee file with an `api` for these members, which is where `hammerhead load` sends.
fn with_apis(committee: &str, targets: &[(usize, SocketAddr)]) -> Result<String> {
    let mut file: toml::Table =
        committee.parse().map_err(Error::unreadable("the committee file"))?;
    for (number, api) in targets {
        let member = file.get_mut("member").and_then(|all| all.get_mut(number)?.as_table_mut());
        let missing = || Error::Failed(format!("the committee file has no member {number}"));
        member.ok_or_else(missing)?.insert("api".into(), format!("http://{api}").into());
    }
    Ok(file.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_add_up_to_the_load() {
        assert_eq!(Vec::from_iter(shares(1000, 3)), [334, 333, 333]);
        assert_eq!(Vec::from_iter(shares(2, 100)), [1, 1]);
    }
}
