//! The metrics' names and meanings, and their text for Prometheus.

use hammerhead_protocol::Schedule;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::{Metric, Registry};

use crate::runtime::metrics::{MemberCounts, Metrics, REFUSALS};
use crate::{Health, Node, NodeContext, PeerVersions, Status};

type Labelled<M> = Family<[(&'static str, String); 1], M>;

impl Node {
    /// The node's metrics in Prometheus's text format, as `GET /metrics` serves them.
    pub fn metrics(&self) -> String {
        Snapshot { node: &self.context(), status: &self.status(), schedule: &self.schedule() }
            .to_text()
    }
}

/// A node at the moment of a scrape.
struct Snapshot<'a> {
    node: &'a NodeContext,
    status: &'a Status,
    schedule: &'a Schedule,
}

impl Snapshot<'_> {
    fn to_text(&self) -> String {
        let mut registry = Registry::with_prefix("hammerhead");
        self.order(&mut registry);
        self.validators(&mut registry);
        self.network(&mut registry);
        self.versions(&mut registry);
        self.load(&mut registry);
        self.upkeep(&mut registry);
        let mut text = String::new();
        encode_registry(&mut text, &registry).expect("a string takes any text");
        with_full_counter_names(&text)
    }

    fn metrics(&self) -> &Metrics {
        self.node.metrics()
    }

    fn order(&self, registry: &mut Registry) {
        let (status, metrics) = (self.status, self.metrics());
        for (name, help, value) in [
            (
                "healthy",
                "1 while it is level and a transaction would execute",
                (status.health == Health::Healthy).into(),
            ),
            ("epoch", "The current committee's term", status.epoch.0),
            ("round", "The highest round in the DAG", status.round.0),
            ("ordered_index", "The last commit that was ordered", status.ordered_index.0),
            ("commit_index", "The last commit that was applied", status.commit_index.0),
        ] {
            registry.register(name, help, gauge(value));
        }
        let lag = metrics.lag_rounds.clone();
        registry.register("catch_up_lag_rounds", "How far the DAG is behind the peers'", lag);
        registry.register("commits", "Commits ordered", metrics.commits.clone());
        registry.register("transactions", "Transactions executed", metrics.transactions.clone());
        for (name, help, timing) in [
            ("commit_latency_seconds", "From an own header to its commit", &metrics.commit_latency),
            (
                "submission_latency_seconds",
                "From a submission here to its execution",
                &metrics.submission_latency,
            ),
            ("store_sync_seconds", "How long a synced write takes", &metrics.sync_time),
        ] {
            registry.register(name, help, timing.histogram.clone());
        }
    }

    fn validators(&self, registry: &mut Registry) {
        let members = self.metrics().members.lock().clone();
        let each = |value: fn(&MemberCounts) -> u64| members.iter().map(value).enumerate();
        let timeouts = counters("leader", each(|member| member.timeouts));
        registry.register("leader_timeouts", "Waits for a leader that were given up", timeouts);
        let skips = counters("leader", each(|member| member.skips));
        registry.register("leader_skips", "Anchors that the order passed over", skips);
        let demotions = counters("validator", each(|member| member.demotions));
        registry.register("demotions", "Falls from good standing", demotions);
        let demoted = gauges("validator", each(|member| member.demoted.into()));
        registry.register("validator_demoted", "1 while the policy passes it over", demoted);
        let benched = gauges("validator", each(|member| (member.benched_strikes > 0).into()));
        registry.register("validator_benched", "1 while it is benched as a late leader", benched);
        let strikes = gauges("validator", each(|member| member.benched_strikes.into()));
        registry.register("validator_strikes", "The strikes that it is benched for", strikes);
        let scores = gauges("validator", self.schedule.scores.iter().copied().enumerate());
        registry.register("validator_score", "Its points with the policy so far", scores);
        let connected = gauges("validator", each(|member| member.connected.into()));
        registry.register("validator_connected", "1 for this node and its peers", connected);
    }

    fn network(&self, registry: &mut Registry) {
        let (status, metrics) = (self.status, self.metrics());
        registry.register("peers", "Connected nodes", gauge(status.peers as u64));
        for (name, help, count) in [
            ("network_sent_bytes", "Frames given to the transport", metrics.sent_bytes.get()),
            ("network_received_bytes", "Frames from the transport", metrics.received_bytes.get()),
            ("network_relayed_bytes", "Frames passed on for others", self.node.relayed_bytes()),
            ("dropped_frames", "Frames beyond their sender's limits", metrics.dropped_frames.get()),
            ("refused_connections", "Connections turned away", metrics.refused_connections.get()),
            ("bad_messages", "Messages dropped as bad", status.bad_messages),
            ("equivocations", "Second headers for one round and author", status.equivocations),
        ] {
            registry.register(name, help, ConstCounter::new(count));
        }
    }

    fn upkeep(&self, registry: &mut Registry) {
        let Metrics { started, damaged_reads, mended_records, .. } = self.metrics();
        if let Some(started) = started.get() {
            registry.register("start_time_seconds", "When it started", gauge(started.0 / 1000));
        }
        registry.register("damaged_reads", "Reads that met damage", damaged_reads.clone());
        registry.register("mended_records", "Records fetched again", mended_records.clone());
    }

    fn versions(&self, registry: &mut Registry) {
        let committee = self.node.committee();
        let parameters = committee.parameters();
        registry.register("protocol", "This epoch's protocol", gauge(parameters.protocol.0.into()));
        let app_version = gauge(parameters.app_version.0.into());
        registry.register("app_version", "This epoch's version of the application", app_version);
        let peers = self.metrics().peer_versions.lock().clone();
        let each = |version: fn(&PeerVersions) -> Option<u32>| {
            let name = |peer: &PeerVersions| match committee.validator(&peer.identity) {
                Some(validator) => validator.to_string(),
                None => peer.identity.to_string(),
            };
            gauges(
                "peer",
                peers.iter().filter_map(|peer| Some((name(peer), version(peer)?.into()))),
            )
        };
        let wire = each(|peer| Some(peer.wire?.0));
        registry.register("peer_wire_version", "The version of the link to a peer", wire);
        let protocols = each(|peer| Some(peer.protocol?.0));
        registry.register("peer_protocol", "The newest protocol that a peer speaks", protocols);
        let apps = each(|peer| Some(peer.app_version?.0));
        registry.register("peer_app_version", "The newest version of a peer's application", apps);
    }

    fn load(&self, registry: &mut Registry) {
        let (pending, limit) = (self.node.client_budget().used(), self.node.tuning().pending_bytes);
        registry.register("pending_bytes", "Accepted and not yet executed", gauge(pending as u64));
        registry.register("pending_limit_bytes", "How much may be pending", gauge(limit as u64));
        let counts = self.metrics().refusals.iter().map(Counter::get);
        let refusals = counters("reason", REFUSALS.iter().map(|(_, reason)| reason).zip(counts));
        registry.register("refusals", "Submissions that the HTTP API turned away", refusals);
        let backlogs = self.metrics().backlogs.lock();
        let waiting = backlogs.iter().map(|(role, held)| (format!("{role:?}"), held.used() as u64));
        let waiting = gauges("actor", waiting);
        registry.register("actor_backlog_messages", "Messages that wait for an actor", waiting);
    }
}

fn gauge(value: u64) -> impl Metric {
    ConstGauge::new(signed(value))
}

fn signed(value: u64) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

fn gauges(
    label: &'static str,
    values: impl Iterator<Item = (impl ToString, u64)>,
) -> Labelled<Gauge> {
    let family = Labelled::<Gauge>::default();
    for (key, value) in values {
        family.get_or_create(&[(label, key.to_string())]).set(signed(value));
    }
    family
}

fn counters(
    label: &'static str,
    values: impl Iterator<Item = (impl ToString, u64)>,
) -> Labelled<Counter> {
    let family = Labelled::<Counter>::default();
    for (key, value) in values {
        family.get_or_create(&[(label, key.to_string())]).inc_by(value);
    }
    family
}

/// The library writes OpenMetrics, which describes a counter without its `_total`. Prometheus's own
/// format, which every scraper reads and `promtool` checks, differs here only in that.
fn with_full_counter_names(text: &str) -> String {
    let family = |family: &str| {
        let name = family.split(' ').next().unwrap_or_default();
        if family.contains(&format!("# TYPE {name} counter\n")) {
            format!("# HELP {}", family.replacen(name, &format!("{name}_total"), 2))
        } else {
            format!("# HELP {family}")
        }
    };
    text.split("# HELP ").skip(1).map(family).collect()
}
