//! Settings that are valid, and yet cannot mean what their author meant.

use std::sync::LazyLock;

use regex::Regex;

use super::error::quoted;
use super::meant::{as_list, meant};
use super::source::{Source, not_set};
use super::{Config, Error, Patterns, Rule, Site};

/// Each rule is compared with all before it, so only this many are.
const MAX_RULES: usize = 1000;

#[derive(Default)]
struct Warnings(Vec<Error>);

/// In the order of the file's lines.
pub fn of(config: &Config, source: &Source) -> Vec<Error> {
    let mut found = Warnings::default();
    source
        .texts()
        .for_each(|(key, text)| found.text(key, text, source));
    found.top_level(config);
    for (index, site) in config.sites.iter().enumerate() {
        found.site(&format!("sites[{index}]"), site, config);
    }
    let mut all: Vec<_> = found
        .0
        .into_iter()
        .map(|warning| source.place(warning))
        .collect();
    all.sort_by_key(|warning| warning.line);
    all
}

impl Warnings {
    fn add(&mut self, applies: bool, key: impl Into<String>, message: impl Into<String>) {
        self.0.extend(applies.then(|| Error::new(key, message)));
    }

    fn text(&mut self, key: &str, text: &str, source: &Source) {
        /// The variables of nginx, and the placeholders of Apache, HAProxy and Caddy.
        static FOREIGN: LazyLock<Option<Regex>> = LazyLock::new(|| {
            Regex::new(r"(?:^|[\s/,:;=])(\$(?:[a-z]+_[a-z_]+|host|scheme|uri|args|https|request)\b|%\{\w+\}|%\[\w+|\{(?:http\.[\w.-]+|env\.\w+|host|remote_host|scheme)\})").ok()
        });
        for name in source.variables.unset(text) {
            self.add(
                true,
                key,
                format!("stays as it is written, because {}", not_set(name)),
            );
        }
        if let Some(found) = FOREIGN.as_ref().and_then(|foreign| foreign.captures(text)) {
            let message = format!(
                "{} is another server's variable, and is used as plain text; remove it, since Foresail passes `Host` on and sets the `X-Forwarded-*` headers itself",
                quoted(&found[1])
            );
            self.add(true, key, message);
        }
        let is_bare = text.strip_prefix('$').is_some_and(|name| {
            name.len() > 1
                && name.starts_with(|c: char| c.is_ascii_uppercase())
                && name
                    .chars()
                    .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
        });
        let cure = "is used as plain text; write `${NAME}` or `${NAME:-default}` for the environment's value, or `$${` for the text itself";
        self.add(is_bare || text.contains("${"), key, cure);
    }

    fn top_level(&mut self, config: &Config) {
        let log = config
            .access_log
            .as_ref()
            .and_then(|log| log.path.file_name());
        let is_switch = log.is_some_and(|name| {
            ["on", "true", "yes", "stdout", "stderr"]
                .iter()
                .any(|word| name == *word)
        });
        self.add(
            is_switch
                && !config
                    .access_log
                    .as_ref()
                    .is_some_and(|log| log.path.starts_with("/dev")),
            "access_log",
            "names a file; write a path such as access.log, or `\"-\"` for standard output",
        );
        self.add(
            config
                .cache
                .disk
                .as_ref()
                .is_some_and(|disk| disk.path.is_file()),
            "cache.disk.path",
            "is a file, so the disk cache stays off; name a directory",
        );
    }

    fn site(&mut self, at: &str, site: &Site, config: &Config) {
        let key = |key: &str| format!("{at}.{key}");
        let lists = [
            ("paths", site.paths.as_ref()),
            ("prefetch.deny", Some(&site.prefetch.deny)),
            ("prefetch.allow", Some(&site.prefetch.allow)),
            ("crawlers.exempt.paths", Some(&site.crawlers.exempt.paths)),
        ];
        for (name, patterns) in lists {
            patterns.inspect(|patterns| self.patterns(&key(name), patterns, false));
        }
        let cache = &site.cache;
        let lists = [
            ("session_cookies", cache.session_cookies.as_ref()),
            ("key_cookies", Some(&cache.key_cookies)),
            ("ignore_cookies", Some(&cache.ignore_cookies)),
            ("ignore_params", Some(&cache.ignore_params)),
        ];
        self.names(&key("cache"), &lists);
        for (index, word) in site.crawlers.exempt.agents.iter().enumerate() {
            let words: Vec<String> = word
                .split(['|', ','])
                .map(|word| word.trim().into())
                .collect();
            let message = format!(
                "{} is looked for as one text; write {}",
                quoted(word),
                as_list(&words)
            );
            self.add(
                words.len() > 1,
                key(&format!("crawlers.exempt.agents[{index}]")),
                message,
            );
        }
        self.add(
            site.warm.enabled && !site.warms(),
            key("warm.enabled"),
            "does nothing while `cache.enabled` is false; turn the cache on, or remove this",
        );
        let has_https = !config.trusted_proxies.is_empty()
            || config
                .listen
                .iter()
                .any(|listener| listener.acme || !listener.tls.is_empty());
        self.add(
            site.redirect_to_https && !has_https,
            key("redirect_to_https"),
            "redirects every request, since none can be seen to use HTTPS; give a listener `tls` or `acme`, or list the proxy in front in `trusted_proxies`",
        );
        let is_cut =
            cache.max_ttl.is_some() && cache.default_ttl.max(cache.force_ttl) > cache.max_ttl;
        self.add(
            is_cut,
            key("cache.max_ttl"),
            "cuts `default_ttl` or `force_ttl` short; lower that, or raise this",
        );
        for (index, rule) in site.rules.iter().enumerate() {
            self.rule(
                &key(&format!("rules[{index}]")),
                rule,
                site,
                &site.rules[..if index < MAX_RULES { index } else { 0 }],
            );
        }
    }

    fn rule(&mut self, at: &str, rule: &Rule, site: &Site, earlier: &[Rule]) {
        let turns_off = rule.cache.enabled == Some(false);
        self.patterns(&format!("{at}.path"), &rule.path, turns_off);
        self.names(
            &format!("{at}.cache"),
            &[
                ("session_cookies", rule.cache.session_cookies.as_ref()),
                ("key_cookies", rule.cache.key_cookies.as_ref()),
            ],
        );
        for (index, text) in rule.path.texts().iter().enumerate() {
            let key = format!("{at}.path[{index}]");
            // Only a `*` matches a `*`, so a rule that matches a pattern's text matches all that the pattern does.
            if let Some(first) = earlier.iter().position(|rule| rule.path.matches(text)) {
                let message = format!(
                    "{} never gets this rule, since only the first rule that matches applies; move it above rules[{first}], or join the two",
                    quoted(text)
                );
                self.add(true, &key, message);
            }
            let is_folder =
                text.len() > 1 && text.ends_with('/') && !rule.path.matches(&format!("{text}*"));
            let message = format!(
                "{} matches only itself, so the pages below it are still cached; write {}",
                quoted(text),
                quoted(&format!("{text}*"))
            );
            self.add(turns_off && is_folder, key, message);
        }
        let is_off = !rule.cache.enabled.unwrap_or(site.cache.enabled);
        let has_lifetime = rule
            .cache
            .default_ttl
            .or(rule.cache.force_ttl)
            .is_some_and(|time| !time.is_zero());
        self.add(is_off && has_lifetime, format!("{at}.cache"), "gives a lifetime to paths that are not cached; set `enabled: true` in it, or remove the lifetime");
    }

    /// Where a rule turns caching off, a pattern that misses is costly enough to doubt every `.*`.
    fn patterns(&mut self, at: &str, patterns: &Patterns, turns_off: bool) {
        for (index, text) in patterns.texts().iter().enumerate() {
            if let Some(meant) = meant(text, |stem| {
                turns_off || stem.ends_with(['/', '=', '?', '-', '_'])
            }) {
                self.add(
                    true,
                    format!("{at}[{index}]"),
                    literal(&text.replace("%20", " "), &meant),
                );
            }
        }
    }

    fn names(&mut self, at: &str, lists: &[(&str, Option<&Vec<String>>)]) {
        for (list, names) in lists {
            for (index, name) in names.iter().copied().flatten().enumerate() {
                let key = format!("{at}.{list}[{index}]");
                // Names such as `.AspNetCore.*` and `next-auth.*` do go on after a dot.
                if let Some(meant) = meant(name, |stem| {
                    !stem.contains('.')
                        && (stem.ends_with('_')
                            || *list == "session_cookies" && !stem.contains("auth"))
                }) {
                    self.add(true, &key, literal(name, &meant));
                }
                self.add(*list == "key_cookies" && name == "*", key, "gives nearly every visitor a copy of their own; name the cookies that change the page");
            }
        }
    }
}

fn literal(text: &str, meant: &[String]) -> String {
    format!(
        "{} is matched letter for letter, apart from `*`; write {}",
        quoted(text),
        as_list(meant)
    )
}
