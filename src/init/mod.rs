//! Writes a first configuration: looks at a few pages, recognises the application, fills in its
//! recipe, and says what will come of it.

mod applications;
mod report;
mod survey;

use std::path::Path;

use anyhow::Context;
use url::Host;

use crate::config::{Backend, Config, Site};
use crate::target::host_name;
use applications::Application;
use survey::Survey;

const DISK_OFFER: &str = "\
# To keep the cache through restarts, and to hold more than memory does. See docs/disk.md.
# cache: { disk: { path: /var/cache/foresail, size: 10GiB } }
";

pub struct Draft {
    pub yaml: String,
    /// Lines for the operator. They may quote the origin.
    pub report: Vec<String>,
}

pub async fn draft(origin: &Backend, host: Option<&str>) -> anyhow::Result<Draft> {
    let mut survey = Survey::begin(origin, host).await?;
    // The recipe says which links are safe to follow, and the pages behind them may tell more.
    let first_guess = filled(Application::of(&survey), origin, host);
    survey.follow_links(&site_of(&first_guess)?).await;
    if Application::of(&survey).is_unknown() {
        survey.look_for_django().await;
    }
    let application = Application::of(&survey);
    let yaml = filled(application, origin, host);
    let report = report::lines(application, &survey, &site_of(&yaml)?);
    Ok(Draft { yaml, report })
}

fn site_of(yaml: &str) -> anyhow::Result<Site> {
    let config = Config::from_yaml(yaml, Path::new(""));
    let config = config.context("no configuration can be written for this origin")?;
    Ok(config.site(None)?.clone())
}

/// A recipe, with this origin and host in place of its examples.
fn filled(application: &Application, origin: &Backend, host: Option<&str>) -> String {
    let address = match origin.url.host() {
        Some(Host::Ipv4(address)) => Some(address.to_string()),
        Some(Host::Ipv6(address)) => Some(format!("\"{address}\"")),
        _ => None,
    };
    let line = |line: &str| {
        let (key, _) = line.split_once(':').unwrap_or_default();
        match (key, &address) {
            ("sites", _) => format!("{DISK_OFFER}\n{line}\n"),
            // The origin may have the port that the recipes listen on.
            ("listen", _) if origin.url.port() == Some(8080) => "listen: 127.0.0.1:8090\n".into(),
            ("    backends", _) => {
                let hosts = host.map(|host| format!("    hosts: [\"{}\"]\n", host_name(host)));
                let url = serde_json::Value::from(origin.name());
                format!(
                    "    backends: [{{ url: {url} }}]\n{}",
                    hosts.unwrap_or_default()
                )
            }
            ("    purge_from", Some(address)) => format!("    purge_from: [{address}]\n"),
            _ => format!("{line}\n"),
        }
    };
    application.recipe.lines().map(line).collect()
}
