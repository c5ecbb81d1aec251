//! Says what a configuration will make of the pages that were read, by the proxy's own rules.

use std::collections::BTreeSet;
use std::time::Duration;

use http::header::SERVER;

use super::applications::Application;
use super::survey::{Page, Survey};
use crate::cache::cookies::{self, Role};
use crate::cache::{Audience, Exchange, Policy, Secrets, Unstorable, blockers};
use crate::config::{Cache, Site, shortened};
use crate::fields::text;
use crate::planner::deny_list;
use crate::proxy::why_unstorable;

const DAY: u64 = 86_400;

pub fn lines(application: &Application, survey: &Survey, site: &Site) -> Vec<String> {
    let mut lines = vec![match application.is_unknown() {
        true => "This is no application that Foresail has a recipe for, so the file has the strict defaults.".into(),
        false => format!("This site runs {}.", application.name),
    }];
    let (mut cached, mut uncached, mut steps) = (Vec::new(), Vec::new(), Vec::new());
    let mut is_forbidden = false;
    for page in &survey.pages {
        let mut name = shortened(page.target.as_str());
        if page.head.status != 200 {
            name += &format!(" (status {})", page.head.status.as_u16());
        }
        match verdict(page, site) {
            Ok(time) if time.as_secs() > 2 * DAY => cached.push(format!(
                "{name}, for {} days; `max_ttl` would show an edit sooner",
                time.as_secs() / DAY
            )),
            Ok(time) => cached.push(format!("{name}, for {}", humantime::format_duration(time))),
            Err(_) if page.head.status.is_redirection() => {
                uncached.push(format!("{name}: a redirect without a lifetime"))
            }
            Err(reasons) => {
                is_forbidden |= page.head.status == 200;
                let why: Vec<_> = reasons.into_iter().map(why_unstorable).collect();
                uncached.push(format!("{name}: {}", why.join("; and ")));
            }
        }
    }
    uncached.dedup();
    if survey.pages.iter().all(|page| page.head.status != 200) {
        lines.push(
            "No request got a page, so this may be wrong. Check the origin's URL and --host."
                .into(),
        );
    }
    cached.push("Images, styles and scripts that the origin lets be cached".into());
    uncached.extend(personal(survey, site));
    let is_off = |rule: &&crate::config::Rule| rule.cache.enabled == Some(false);
    let off: Vec<_> = site
        .rules
        .iter()
        .filter(is_off)
        .flat_map(|rule| rule.path.texts().to_vec())
        .collect();
    uncached.extend((!off.is_empty()).then(|| format!("{}, by a rule", off.join(", "))));

    steps.extend(survey.moved_to.iter().map(|host| {
        let host = shortened(host);
        format!("The home page redirects to {host}. If that is the site's own name, run this again with --host {host}.")
    }));
    if is_forbidden && application.is_unknown() {
        steps.push(
            "Have public pages send a lifetime and no cookie. If they cannot, name the cookies of signed-in \
             visitors in `session_cookies`, and set `force_ttl`. Foresail does not guess those cookies."
                .into(),
        );
    }
    steps.extend(application.at_origin.iter().map(|step| String::from(*step)));
    let is_nginx = |page: &Page| {
        text(&page.head.headers, SERVER).is_some_and(|name| name.starts_with("nginx"))
    };
    if survey.pages.iter().any(is_nginx) {
        steps.push(
            "Give nginx `gzip_proxied any;`, or it compresses nothing that it sends to Foresail."
                .into(),
        );
    }
    steps.push(
        "Find how many requests it can serve at once, and give that as the backend's `workers`."
            .into(),
    );

    let sections = [
        (
            "Will be cached, and kept warm where Foresail finds a link:",
            cached,
        ),
        ("Will not be cached:", uncached),
        ("At the origin (docs/recipes.md has the details):", steps),
    ];
    for (title, items) in sections {
        lines.extend([String::new(), title.into()]);
        lines.extend(items.iter().map(|item| format!("  {item}")));
    }
    lines
}

/// The lifetime of a page's copy in whole seconds, or all the reasons why it has none.
fn verdict(page: &Page, site: &Site) -> Result<Duration, Vec<Unstorable>> {
    let (status, headers) = (page.head.status, &page.head.headers);
    let settings = site.settings_for(page.target.path());
    let max_size = Cache::default().max_object_size;
    let exchange = Exchange::now(site, &settings, Audience::Anonymous, max_size, || {
        deny_list(site)(&page.target)
    });
    let policy =
        Policy::of(status, headers, &exchange).map_err(|_| blockers(status, headers, &exchange))?;
    let secrets = Secrets::of(headers, &exchange.keying).filter(|_| policy.forced);
    match policy.freshness.lifetime.as_secs() {
        _ if secrets.is_some_and(|secrets| secrets.are_in(headers, page.text.as_bytes())) => {
            Err(vec![Unstorable::SetsCookie])
        }
        _ if policy.freshness.span().is_zero() => Err(vec![Unstorable::Expired]),
        seconds => Ok(Duration::from_secs(seconds)),
    }
}

/// Says whose pages bypass the cache.
fn personal(survey: &Survey, site: &Site) -> Vec<String> {
    let keying = site.cache.keying(None);
    let mut lines = vec![match keying.session_cookies {
        Some(names) => format!(
            "Pages for visitors who have one of these cookies: {}",
            names.join(", ")
        ),
        None => {
            "Pages for visitors who have any cookie but the usual analytics and consent ones".into()
        }
    }];
    let set = survey
        .pages
        .iter()
        .flat_map(|page| cookies::set_by(&page.head.headers).flatten());
    let names: BTreeSet<_> = set
        .filter(|cookie| {
            !cookies::is_deletion(cookie)
                && Role::of(cookie.name().as_bytes(), &keying) == Role::Personal
        })
        .map(|cookie| shortened(cookie.name()))
        .collect();
    if !names.is_empty() {
        let names: Vec<_> = names.into_iter().collect();
        lines.push(format!(
            "That includes anyone who has seen a page that sets {}",
            names.join(", ")
        ));
    }
    lines
}
