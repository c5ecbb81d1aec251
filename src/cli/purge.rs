//! `foresail purge`: have a running proxy drop or expire copies.

use anyhow::Context;
use http::Method;

use super::admin::{AdminArgs, NOT_FORESAIL};
use crate::proxy::{PurgeOrder, split_url};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["url", "prefix", "tag", "all"]))]
pub struct Args {
    /// One URL, in both schemes; a bare path means every host
    #[arg(value_parser = parse_url)]
    url: Option<String>,
    /// Every URL that starts with this
    #[arg(long, value_name = "URL", value_parser = parse_url)]
    prefix: Option<String>,
    /// The URL's path with any query, or none
    #[arg(long, requires = "url", conflicts_with_all = ["prefix", "tag", "all"])]
    any_query: bool,
    /// Every response with this tag, in a header such as Cache-Tag, Surrogate-Key or xkey
    #[arg(long)]
    tag: Option<String>,
    /// Everything
    #[arg(long)]
    all: bool,
    /// Expire the copies instead of dropping them, so that they can be revalidated
    #[arg(long)]
    soft: bool,
    /// Only in this site
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    #[command(flatten)]
    admin: AdminArgs,
}

pub fn parse_url(text: &str) -> Result<String, String> {
    split_url(text).map(|_| text.into())
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let order = serde_json::to_string(&PurgeOrder {
            url: self.url,
            prefix: self.prefix,
            tag: self.tag,
            all: self.all,
            any_query: self.any_query,
            soft: self.soft,
            site: self.site,
        })?;
        let answer = self.admin.call(Method::POST, "/api/purge", order)?;
        let count = answer["purged"].as_u64().context(NOT_FORESAIL)?;
        let done = if self.soft { "expired" } else { "purged" };
        let copies = if count == 1 { "copy" } else { "copies" };
        let elsewhere = match answer["fleet"].as_str() {
            Some("sent") => " on this node, and told the fleet",
            Some(_) => " on this node; the fleet will be told when Redis answers again",
            None => "",
        };
        super::print(format!("{done} {count} {copies}{elsewhere}"))
    }
}
