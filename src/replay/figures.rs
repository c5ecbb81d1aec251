//! What a replay measured.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use indicatif::HumanCount;
use serde_json::{Value, json};

use super::client::{Answer, Source};
use crate::config::printable;
use crate::observation::Kind;

/// The report warns if `--concurrency` delayed a request by more than this.
const NOTABLE_DELAY: Duration = Duration::from_secs(1);
/// Past any request's timeout.
const LONGEST_MICROS: u64 = 600_000_000;

struct Group {
    sources: [u64; 6],
    micros: Histogram<u64>,
}

impl Group {
    fn new() -> anyhow::Result<Self> {
        Ok(Self {
            sources: [0; 6],
            micros: Histogram::new_with_max(LONGEST_MICROS, 3)?,
        })
    }

    fn add(&mut self, answer: &Answer) {
        self.sources[answer.source as usize] += 1;
        self.micros
            .saturating_record(answer.took.as_micros() as u64);
    }

    /// Each with its JSON name and its label.
    fn counts(&self) -> [(&'static str, &'static str, u64); 7] {
        let from = |source: Source| self.sources[source as usize];
        [
            ("answered", "answered", self.sources.iter().sum()),
            ("waits", "waited for the origin", from(Source::Origin)),
            (
                "collapsed",
                "shared another's fetch",
                from(Source::Collapsed),
            ),
            ("prefetched", "prefetched copies", from(Source::Prefetched)),
            ("hits", "other hits", from(Source::Hit)),
            ("stale", "stale copies", from(Source::Stale)),
            ("unknown", "without Cache-Status", from(Source::Unknown)),
        ]
    }

    /// In milliseconds; `None` with no answer.
    fn latencies(&self) -> [(&'static str, Option<f64>); 5] {
        let at = |quantile| self.micros.value_at_quantile(quantile) as f64;
        let micros = [
            ("mean", self.micros.mean().round()),
            ("median", at(0.5)),
            ("p95", at(0.95)),
            ("p99", at(0.99)),
            ("max", at(1.0)),
        ];
        micros.map(|(name, micros)| (name, (!self.micros.is_empty()).then_some(micros / 1e3)))
    }

    fn json(&self) -> Value {
        let mut group = Value::from_iter(self.counts().map(|(name, _, n)| (name, n)));
        group["latency_ms"] = self.latencies().into_iter().collect();
        group
    }
}

pub struct Figures {
    all: Group,
    pages: Group,
    statuses: BTreeMap<u16, u64>,
    skipped: u64,
    failed: u64,
    first_failure: Option<String>,
    /// The longest that `--concurrency` delayed a request.
    delay: Duration,
    pub(super) elapsed: Duration,
    pub(super) interrupted: bool,
}

impl Figures {
    pub(super) fn new(skipped: u64) -> anyhow::Result<Self> {
        Ok(Self {
            all: Group::new()?,
            pages: Group::new()?,
            statuses: BTreeMap::new(),
            skipped,
            failed: 0,
            first_failure: None,
            delay: Duration::ZERO,
            elapsed: Duration::ZERO,
            interrupted: false,
        })
    }

    pub(super) fn add(&mut self, kind: Kind, late: Duration, answer: anyhow::Result<Answer>) {
        self.delay = self.delay.max(late);
        match answer {
            Ok(answer) => {
                *self.statuses.entry(answer.status).or_default() += 1;
                self.all.add(&answer);
                if kind == Kind::Page {
                    self.pages.add(&answer);
                }
            }
            Err(cause) => {
                self.failed += 1;
                self.first_failure
                    .get_or_insert_with(|| format!("{cause:#}"));
            }
        }
    }

    pub(super) fn answered(&self) -> u64 {
        self.statuses.values().sum()
    }

    pub(super) fn first_failure(&self) -> Option<&str> {
        self.first_failure.as_deref()
    }

    pub fn json(&self) -> String {
        let mut json = self.all.json();
        json["requests"] = json!(self.answered() + self.failed);
        json["failed"] = json!(self.failed);
        json["skipped"] = json!(self.skipped);
        json["statuses"] = json!(self.statuses);
        json["pages"] = self.pages.json();
        json["seconds"] = json!(self.elapsed.as_secs_f64());
        json["longest_delay_seconds"] = json!(self.delay.as_secs_f64());
        json["interrupted"] = json!(self.interrupted);
        format!("{json:#}")
    }

    pub fn table(&self) -> String {
        let row = |label: &str, all: &str, pages: &str| format!("{label:<24}{all:>12}{pages:>12}");
        let mut lines = vec![row("", "all", "pages")];
        let counts = self.all.counts().into_iter().zip(self.pages.counts());
        for (index, ((_, label, all), (.., pages))) in counts.enumerate() {
            if all > 0 || index < 2 {
                let [all, pages] = [all, pages].map(|count| HumanCount(count).to_string());
                lines.push(row(label, &all, &pages));
            }
        }
        let latencies = self.all.latencies().into_iter().zip(self.pages.latencies());
        for ((name, all), (_, pages)) in latencies {
            let shown = |millis: Option<f64>| millis.map_or("-".into(), |ms| format!("{ms:.1} ms"));
            lines.push(row(&format!("latency, {name}"), &shown(all), &shown(pages)));
        }
        lines.push(String::new());
        lines.extend(self.remarks());
        lines.join("\n")
    }

    fn remarks(&self) -> Vec<String> {
        let statuses = self.statuses.iter();
        let statuses = statuses.map(|(status, count)| format!("{} × {status}", HumanCount(*count)));
        let statuses = statuses.reduce(|all, next| format!("{all}, {next}"));
        let statuses = statuses.unwrap_or("no answers".into());
        let ended = if self.interrupted {
            "Interrupted"
        } else {
            "Replayed"
        };
        let seconds = self.elapsed.as_secs_f64();
        let mut remarks = vec![format!("{ended} in {seconds:.1} s: {statuses}.")];
        if self.skipped > 0 {
            let skipped = HumanCount(self.skipped);
            remarks.push(format!(
                "{skipped} not sent: not GET or HEAD, or for another host."
            ));
        }
        if let Some(cause) = &self.first_failure {
            let failed = HumanCount(self.failed);
            remarks.push(format!("{failed} failed; the first: {}.", printable(cause)));
        }
        if self.all.sources[Source::Stale as usize] > 0 {
            remarks.push(
                "A stale copy is no wait removed: add those to the waits before you compare."
                    .into(),
            );
        }
        if self.all.sources[Source::Unknown as usize] > 0 {
            remarks.push("Without Cache-Status a wait cannot be told from a hit.".into());
        }
        if self.delay > NOTABLE_DELAY {
            remarks.push(format!(
                "Requests went out up to {:.1} s late; lower --speed or raise --concurrency.",
                self.delay.as_secs_f64()
            ));
        }
        remarks
    }
}
