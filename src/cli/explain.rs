//! `foresail explain`: what a running proxy knows about one URL.

use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use http::Method;
use url::form_urlencoded;

use super::admin::{AdminArgs, NOT_FORESAIL};
use super::purge::parse_url;
use crate::proxy::Explanation;

#[derive(clap::Args)]
pub struct Args {
    /// A URL, or a path on the host of the last page view
    #[arg(value_parser = parse_url)]
    url: String,
    /// The site that a bare path is in, if there are several
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// Print JSON, as /api/explain gives it
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair("url", &self.url)
            .extend_pairs(self.site.iter().map(|site| ("site", site)))
            .finish();
        let target = format!("/api/explain?{query}");
        let answer = self.admin.call(Method::GET, &target, String::new())?;
        if self.json {
            return super::print(format!("{answer:#}"));
        }
        let explanation = serde_json::from_value(answer).context(NOT_FORESAIL)?;
        super::print_lines(&lines(&explanation))
    }
}

fn lines(explanation: &Explanation) -> Vec<String> {
    let time = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    let size = |bytes: usize| ByteSize(bytes as u64).to_string();
    let mut lines = vec![
        format!("{} (site {})", explanation.url, explanation.site),
        String::new(),
    ];
    lines.push(match &explanation.why_not_cached {
        Some(reason) => format!("Not cached: {}.", reason.text),
        None => "Cached.".into(),
    });
    for copy in &explanation.copies {
        let scheme = if copy.https { "https" } else { "http" };
        let mut facts = vec![
            format!("{scheme} {}", copy.status),
            size(copy.size),
            format!("{} old", time(copy.age_seconds)),
            match copy.fresh_seconds {
                0 => "expired".into(),
                left => format!("fresh for {}", time(left)),
            },
        ];
        facts.extend(copy.on_disk.then(|| {
            if copy.in_memory {
                "in memory and on disk"
            } else {
                "on disk"
            }
            .into()
        }));
        facts.extend(copy.waiting.then(|| "prefetched and not used yet".into()));
        facts.extend(
            (!copy.vary.is_empty()).then(|| format!("varies by {}", copy.vary.join(" and "))),
        );
        lines.push(format!("  {}", facts.join(", ")));
    }
    lines.push(match &explanation.why_not_prefetched {
        Some(reason) => format!("It may not be prefetched: {}.", reason.text),
        None => "It may be prefetched.".into(),
    });
    lines.push(String::new());
    if explanation.candidates.is_empty() {
        lines.push("Nothing is predicted to follow it.".into());
        return lines;
    }
    lines.push("Chance  Count  Order       Size  Predicted next".into());
    for next in &explanation.candidates {
        let (chance, bytes) = (100.0 * next.probability, next.size.map_or("-".into(), size));
        lines.push(format!(
            "{chance:5.1}%  {:5}  {:5}  {bytes:>9}  {}",
            next.count, next.order, next.url
        ));
        lines.push(format!("{:35}{}; {}", "", next.evidence, next.verdict.text));
    }
    if let more @ 1.. = explanation.more_candidates {
        lines.push(format!("and {more} more, less likely or not public"));
    }
    lines
}
