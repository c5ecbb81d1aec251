//! Settings that are valid, and yet cannot mean what their author meant.

use super::error::quoted;
use super::habits::habit;
use super::meant::{as_list, cure, meant};
use super::meant_paths::meant_paths;
use super::source::{Source, not_set};
use super::values::parse_session_cookie;
use super::{Config, Error, Patterns, Rule, Site, misses};
use crate::target::name_matches;

/// Each rule is compared with all before it, so only this many are.
const MAX_RULES: usize = 1000;

struct Warnings(Vec<Error>);

/// In the order of the file's lines.
pub fn of(config: &Config, source: &Source) -> Vec<Error> {
    let mut found = Warnings(source.ignored_tag.iter().cloned().collect());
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
        for name in source.variables.unset(text) {
            self.add(
                true,
                key,
                format!("stays as it is written, because {}", not_set(name)),
            );
        }
        self.0
            .extend(habit(key, text).map(|message| Error::new(key, message)));
        let is_lifetime =
            key.contains(".cache.") && (key.ends_with("_ttl") || key.contains(".stale_"));
        self.add(
            is_lifetime && source.is_blank(key),
            key,
            "has no value, so it does nothing; give a duration such as 5m, or remove the key",
        );
        let is_unused = key
            .strip_suffix(".warm.workers")
            .is_some_and(|site| !source.has(&format!("{site}.warm.enabled")));
        self.add(
            is_unused,
            key,
            "does nothing while warming is off; add `enabled: true` beside it",
        );
    }

    fn top_level(&mut self, config: &Config) {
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
            patterns.inspect(|patterns| self.patterns(&key(name), patterns, site, false));
        }
        if let Some(paths) = &site.paths {
            self.folders(&key("paths"), paths, "are not this site's");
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
        self.patterns(&format!("{at}.path"), &rule.path, site, turns_off);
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
            let (shown, by_origin) = (quoted(text), misses::BY_ORIGIN);
            let message =
                format!("{shown} looks for a query, but only the path is matched; {by_origin}");
            self.add(turns_off && misses::seeks_query(text), &key, message);
            let below = format!("{text}/*");
            let names_below = |rule: &Rule| {
                let start = format!("{text}/");
                rule.path
                    .texts()
                    .iter()
                    .any(|other| other.starts_with(&start))
                    || (rule.cache.enabled == Some(false) && rule.path.matches(&below))
            };
            if turns_off
                && misses::is_folder(text)
                && !site.rules.iter().take(MAX_RULES).any(names_below)
            {
                let both = as_list(&[text.clone(), below]);
                let message = format!(
                    "{shown} matches only itself, so the pages below it are still cached; write {both}"
                );
                self.add(true, key, message);
            }
        }
        if turns_off {
            self.folders(&format!("{at}.path"), &rule.path, "are still cached");
        }
        let is_off = !rule.cache.enabled.unwrap_or(site.cache.enabled);
        let has_lifetime = rule
            .cache
            .default_ttl
            .or(rule.cache.force_ttl)
            .is_some_and(|time| !time.is_zero());
        self.add(is_off && has_lifetime, format!("{at}.cache"), "gives a lifetime to paths that are not cached; set `enabled: true` in it, or remove the lifetime");
    }

    /// `harm` says what becomes of the pages in a folder that is named without them.
    fn folders(&mut self, at: &str, patterns: &Patterns, harm: &str) {
        for (index, text) in patterns.texts().iter().enumerate() {
            let below = format!("{text}*");
            let is_folder = text.len() > 1 && text.ends_with('/') && !patterns.matches(&below);
            let message = format!(
                "{} matches only itself, so the pages below it {harm}; write {}",
                quoted(text),
                quoted(&below)
            );
            self.add(is_folder, format!("{at}[{index}]"), message);
        }
    }

    /// Where a rule turns caching off, a pattern that misses is costly enough to doubt every `.*`.
    fn patterns(&mut self, at: &str, patterns: &Patterns, site: &Site, turns_off: bool) {
        for (index, text) in patterns.texts().iter().enumerate() {
            let key = format!("{at}[{index}]");
            let meant = meant_paths(text, turns_off);
            let miss = misses::host(text, &site.hosts)
                .or_else(|| misses::escapes(text, patterns).filter(|_| meant.is_none()));
            match miss {
                Some(cause) => self.add(true, key, format!("{} {cause}", quoted(text))),
                None => self.literal(&key, &text.replace("%20", " ").replace("%0A", "\n"), meant),
            }
        }
    }

    fn names(&mut self, at: &str, lists: &[(&str, Option<&Vec<String>>)]) {
        for (list, names) in lists {
            for (index, name) in names.iter().copied().flatten().enumerate() {
                let key = format!("{at}.{list}[{index}]");
                // Names such as `.AspNetCore.*` and `next-auth.*` do go on after a dot.
                let is_session = *list == "session_cookies";
                let mut meant = meant(name, |stem| {
                    !stem.contains('.')
                        && (stem.ends_with('_') || is_session && !stem.contains("auth"))
                });
                // Other servers look for such a name anywhere in `Cookie`, and one that is missed shares a personal page.
                let is_covered = || {
                    let longer = format!("{name}_0");
                    let mut all = names.iter().copied().flatten();
                    all.any(|other| name_matches(other, &longer))
                };
                if is_session
                    && (misses::is_cookie_stem(name) && !is_covered()
                        || name.contains('|') && !name.contains('$'))
                {
                    for name in meant.get_or_insert(vec![name.clone()]) {
                        *name = format!("{}*", name.trim_end_matches('*'));
                    }
                }
                if let Some(all) = &mut meant
                    && all.iter().any(|name| parse_session_cookie(name).is_err())
                {
                    all.clear();
                }
                self.literal(&key, name, meant);
                self.add(*list == "key_cookies" && name == "*", key, "gives nearly every visitor a copy of their own; name the cookies that change the page");
            }
        }
    }

    /// A variable that is not set has a warning of its own.
    fn literal(&mut self, key: &str, text: &str, meant: Option<Vec<String>>) {
        let Some(meant) = meant.filter(|_| !text.contains("${")) else {
            return;
        };
        let mut message = format!(
            "{} is matched letter for letter, apart from `*`; {}",
            quoted(text),
            cure(&meant)
        );
        if text.starts_with(['/', '*'])
            && !key.contains(".cache.")
            && meant == [text.replace(".*", "*")]
        {
            message += &format!(
                ", or {} if the dot is meant",
                as_list(&[text.replace(".*", ".**")])
            );
        }
        self.add(true, key, message);
    }
}
