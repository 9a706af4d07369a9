//! Prometheus on a machine of its own. It listens on loopback, and outlives the benchmark.

use std::time::Duration;

use serde_json::json;

use super::Bench;
use crate::error::Result;
use crate::machine::Host;
use crate::output::{note, to_json};
use crate::remote::Process;
use crate::retry::repeat;

const READY_PATIENCE: Duration = Duration::from_secs(120);

impl Bench<'_> {
    pub(super) fn start_monitoring(&self, host: &Host) -> Result {
        let targets = Vec::from_iter(self.placement.validators.iter().map(|each| each.shared_api));
        // YAML includes JSON.
        let config = json!({
            "global": {"scrape_interval": "5s"},
            "scrape_configs": [{"job_name": "hammerhead", "static_configs": [{"targets": targets}]}],
        });
        self.remote.run(host, &["install-prometheus"])?;
        self.remote.put(host, "prometheus.yml", &to_json(&config))?;
        let port = self.ports.prometheus;
        let command = [
            "prometheus",
            "--config.file=run/prometheus.yml",
            "--storage.tsdb.path=metrics",
            &format!("--web.listen-address=127.0.0.1:{port}"),
        ];
        self.remote.spawn(host, Process::Prometheus, &command)?;
        let url = format!("http://127.0.0.1:{port}");
        let ask = || match self.remote.is_running(host, Process::Prometheus)? {
            true => Ok(self.remote.run(host, &["http", &format!("{url}/-/ready")])),
            false => Err(self.remote.obituary(host, Process::Prometheus)),
        };
        repeat(READY_PATIENCE, ask, Result::is_ok)??;
        note(format_args!("Prometheus is at {url} through: {}", self.remote.tunnel(host, port)?));
        Ok(())
    }
}
