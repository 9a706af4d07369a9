//! A `[[fault]]` of a scenario file.

use std::fmt;
use std::time::Duration;

use hammerhead_protocol::{CommitIndex, Round, ValidatorId, text};
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::{Cunning, Custom, DEFAULT_FLOOD_PER_SECOND, Fault, Kind, Trigger};

#[derive(Clone, Serialize)]
#[serde(into = "Keys")]
pub(crate) struct FaultEntry(pub(crate) Fault);

/// Converts within the visitor: an error raised after it would get the line of the first fault.
impl<'de> Deserialize<'de> for FaultEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Table;

        impl<'de> Visitor<'de> for Table {
            type Value = FaultEntry;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a `[[fault]]` table")
            }

            fn visit_map<M: MapAccess<'de>>(self, table: M) -> Result<FaultEntry, M::Error> {
                let keys = Keys::deserialize(MapAccessDeserializer::new(table))?;
                keys.try_into().map_err(de::Error::custom)
            }
        }

        deserializer.deserialize_map(Table)
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    kind: String,
    name: Option<String>,
    validators: Vec<ValidatorId>,
    #[serde(default, with = "humantime_serde")]
    at: Option<Duration>,
    at_round: Option<Round>,
    at_commit: Option<CommitIndex>,
    at_swap: Option<u64>,
    at_step: Option<u64>,
    #[serde(default, with = "humantime_serde")]
    until: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    lasts: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    delay: Option<Duration>,
    rate: Option<f64>,
    offset: Option<String>,
    per_second: Option<u32>,
    #[serde(default, with = "humantime_serde")]
    every: Option<Duration>,
    batches: Option<usize>,
}

const KINDS: &[&str] = &[
    "custom",
    "crash",
    "power-loss",
    "slow",
    "loss",
    "partition",
    "cut",
    "drop-relayed",
    "corrupt-relayed",
    "clock-skew",
    "equivocate",
    "withhold-votes",
    "withhold-batches",
    "shun-leader",
    "bad-signatures",
    "bad-votes",
    "flood",
    "twin",
    "late-leader",
    "slow-server",
    "selective",
    "bloat",
    "replay-batches",
    "adopt-flood",
    "stray-batches",
    "private-batches",
    "carry-nothing",
];

impl Keys {
    /// Takes out the keys that the kind uses.
    fn take_kind(&mut self) -> Result<Kind, String> {
        let needs =
            |example: &str| format!("a `{}` fault needs a key such as {example}", self.kind);
        Ok(match self.kind.as_str() {
            "custom" => Kind::Custom(Custom::from_file(
                self.name.take().ok_or_else(|| needs("`name = \"echo\"`"))?,
            )),
            "crash" => Kind::Crash,
            "power-loss" => Kind::PowerLoss,
            "slow" => Kind::Slow(self.delay.take().ok_or_else(|| needs("`delay = \"400ms\"`"))?),
            "loss" => Kind::Loss(self.rate.take().ok_or_else(|| needs("`rate = 0.1`"))?),
            "partition" => Kind::Partition,
            "cut" => Kind::Cut,
            "drop-relayed" => Kind::DropRelayed,
            "corrupt-relayed" => Kind::CorruptRelayed,
            "clock-skew" => {
                let offset = self.offset.take().ok_or_else(|| needs("`offset = \"-1h\"`"))?;
                Kind::ClockSkew { millis: parse_offset(&offset)? }
            }
            "equivocate" => Kind::Equivocate,
            "withhold-votes" => Kind::WithholdVotes,
            "withhold-batches" => Kind::WithholdBatches,
            "shun-leader" => Kind::ShunLeader,
            "bad-signatures" => Kind::BadSignatures,
            "bad-votes" => Kind::BadVotes,
            "flood" => Kind::Flood {
                per_second: self.per_second.take().unwrap_or(DEFAULT_FLOOD_PER_SECOND),
            },
            "twin" => Kind::Twin { every: self.every.take() },
            "late-leader" => Kind::Cunning(Cunning::LateLeader {
                delay: self.delay.take().ok_or_else(|| needs("`delay = \"900ms\"`"))?,
            }),
            "slow-server" => Kind::Cunning(Cunning::SlowServer {
                batches: self.batches.take().unwrap_or(Cunning::SLOW_SERVER_BATCHES),
            }),
            "private-batches" => Kind::Cunning(Cunning::PrivateBatches),
            "carry-nothing" => Kind::Cunning(Cunning::CarryNothing),
            "selective" => Kind::Cunning(Cunning::Selective),
            "bloat" => Kind::Cunning(Cunning::Bloat {
                every: self.every.take().unwrap_or(Cunning::BLOAT_EVERY),
            }),
            "replay-batches" => Kind::Cunning(Cunning::ReplayBatches {
                every: self.every.take().unwrap_or(Cunning::REPLAY_EVERY),
            }),
            "adopt-flood" => Kind::Cunning(Cunning::AdoptFlood {
                batches: self.batches.take().unwrap_or(Cunning::ADOPT_FLOOD_BATCHES),
            }),
            "stray-batches" => Kind::Cunning(Cunning::StrayBatches {
                every: self.every.take().unwrap_or(Cunning::STRAY_EVERY),
            }),
            other => return Err(text::unknown_name("kind of fault", other, KINDS)),
        })
    }
}

fn parse_offset(text: &str) -> Result<i64, String> {
    let (sign, length) = match text.trim().strip_prefix('-') {
        Some(length) => (-1, length),
        None => (1, text.trim().trim_start_matches('+')),
    };
    let length = humantime::parse_duration(length).map_err(|error| format!("`offset`: {error}"))?;
    i64::try_from(length.as_millis())
        .map(|millis| sign * millis)
        .map_err(|_| "`offset` is too large".into())
}

impl TryFrom<Keys> for FaultEntry {
    type Error = String;

    fn try_from(mut keys: Keys) -> Result<Self, String> {
        let kind = keys.take_kind()?;
        let unused = [
            ("name", keys.name.is_some()),
            ("delay", keys.delay.is_some()),
            ("rate", keys.rate.is_some()),
            ("offset", keys.offset.is_some()),
            ("per_second", keys.per_second.is_some()),
            ("every", keys.every.is_some()),
            ("batches", keys.batches.is_some()),
        ];
        if let Some((key, _)) = unused.iter().find(|(_, given)| *given) {
            return Err(format!("a `{}` fault has no `{key}`", keys.kind));
        }
        let starts = [
            keys.at.map(Trigger::Time),
            keys.at_round.map(Trigger::Round),
            keys.at_commit.map(Trigger::Commit),
            keys.at_swap.map(Trigger::Swap),
            keys.at_step.map(Trigger::Step),
        ];
        let mut starts = starts.into_iter().flatten();
        let start = starts.next().unwrap_or(Trigger::Time(Duration::ZERO));
        if starts.next().is_some() {
            return Err(
                "a fault has one of `at`, `at_round`, `at_commit`, `at_swap` and `at_step`".into(),
            );
        }
        Ok(Self(Fault {
            kind,
            validators: keys.validators,
            start,
            until: keys.until,
            lasts: keys.lasts,
        }))
    }
}

impl From<FaultEntry> for Keys {
    fn from(FaultEntry(fault): FaultEntry) -> Self {
        let Fault { until, lasts, .. } = fault;
        let mut keys = Self {
            kind: fault.name().into(),
            validators: fault.validators,
            until,
            lasts,
            ..Self::default()
        };
        match fault.start {
            Trigger::Time(at) => keys.at = Some(at),
            Trigger::Round(round) => keys.at_round = Some(round),
            Trigger::Commit(index) => keys.at_commit = Some(index),
            Trigger::Swap(number) => keys.at_swap = Some(number),
            Trigger::Step(number) => keys.at_step = Some(number),
        }
        match fault.kind {
            Kind::Custom(custom) => keys.name = custom.name,
            Kind::Slow(delay) => keys.delay = Some(delay),
            Kind::Loss(rate) => keys.rate = Some(rate),
            Kind::ClockSkew { millis } => keys.offset = Some(format!("{millis}ms")),
            Kind::Flood { per_second } => keys.per_second = Some(per_second),
            Kind::Twin { every } => keys.every = every,
            Kind::Cunning(cunning) => match cunning {
                Cunning::LateLeader { delay } => keys.delay = Some(delay),
                Cunning::SlowServer { batches } | Cunning::AdoptFlood { batches } => {
                    keys.batches = Some(batches);
                }
                Cunning::Bloat { every }
                | Cunning::ReplayBatches { every }
                | Cunning::StrayBatches { every } => keys.every = Some(every),
                Cunning::Selective | Cunning::PrivateBatches | Cunning::CarryNothing => {}
            },
            _ => {}
        }
        keys
    }
}
