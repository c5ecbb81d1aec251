//! What an application means by a purge request. Varnish leaves that to each site's own code, so
//! every application has a dialect. `docs/purging.md` lists them.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use http::HeaderMap;
use http::header::{HOST, TRANSFER_ENCODING};
use percent_encoding::percent_decode_str;
use pingora::http::RequestHeader;
use regex::Regex;

use crate::cache::{Ban, Condition, Scope};
use crate::config::shortened;
use crate::fields::{content_length, is_ordinary, text};
use crate::proxy::request::path_and_query;
use crate::target::{Target, host_name, name_matches};

#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    Tags,
    /// A list of tags, or else a regular expression for a response's whole line of them.
    TagsOrPattern,
    UrlPattern,
    /// A regular expression for this header of the response.
    Pattern(&'static str),
    /// The value of this header of the response.
    Value(&'static str),
    Everything,
    /// It says how the URL is to be read.
    Method,
    Soft,
}

#[rustfmt::skip]
const HEADERS: &[(&str, Meaning)] = &[
    ("xkey", Meaning::Tags), ("xkey-purge", Meaning::Tags), ("xkey-softpurge", Meaning::Tags),
    ("x-xkey-purge", Meaning::Tags), ("ykey", Meaning::Tags), ("key", Meaning::Tags),
    ("surrogate-key", Meaning::Tags), ("cache-tag", Meaning::Tags),
    ("x-shopware-invalidates", Meaning::Tags),
    ("cache-tags", Meaning::TagsOrPattern), ("purge-cache-tags", Meaning::TagsOrPattern),
    ("x-cache-tags", Meaning::TagsOrPattern), ("x-drupal-cache-tags", Meaning::TagsOrPattern),
    ("x-cache-tags-pattern", Meaning::TagsOrPattern), ("x-magento-tags-pattern", Meaning::TagsOrPattern),
    ("apiplatform-ban-regex", Meaning::TagsOrPattern),
    ("x-url", Meaning::UrlPattern), ("x-ban-url", Meaning::UrlPattern), ("x-purge-regex", Meaning::UrlPattern),
    ("x-content-type", Meaning::Pattern("content-type")), ("x-site", Meaning::Pattern("x-site")),
    ("x-pool", Meaning::Pattern("x-pool")),
    ("varnish-ban-typo3-pid", Meaning::Value("typo3-pid")),
    ("varnish-ban-typo3-sitename", Meaning::Value("typo3-sitename")),
    ("varnish-ban-all", Meaning::Everything),
    ("x-purge-method", Meaning::Method), ("x-vc-purge-method", Meaning::Method),
    ("x-magento-purge-soft", Meaning::Soft), ("fastly-soft-purge", Meaning::Soft),
];

/// These select nothing. A host among them is passed over, which can only purge more.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "*-host", "*secret*", "*token*", "*auth", "*auth-*", "*authorization", "*password*", "*debug*", "*purge-key", "*ban-key",
    "*api-key", "apikey", "idempotency-key", "content-*", "cache-control", "pragma", "te", "expect",
    "origin", "date", "keep-alive", "proxy-*", "via", "forwarded", "x-forwarded*", "x-real-ip", "*request-id",
    "*correlation-id", "*trace*", "baggage", "b3", "x-b3-*", "x-datadog-*", "*newrelic*", "x-amzn-*",
    "x-envoy-*", "cf-*", "cdn-loop", "x-varnish", "x-requested-with", "surrogate-capability",
];

/// A header with one of these in its name is taken for a selector.
const SELECTOR_WORDS: [&str; 10] = [
    "purge",
    "ban",
    "tag",
    "key",
    "invalidat",
    "pattern",
    "regex",
    "surrogate",
    "flush",
    "url",
];

/// Plone puts a tag in the path, after one of these.
const TAG_PATHS: [&str; 2] = ["/@@purgebyid/", "/@@purgebyxkey/"];

pub struct Wanted {
    pub scopes: Vec<Scope>,
    /// It is only for the request's host, as a purge of a URL is.
    pub is_on_host: bool,
    pub is_soft: bool,
}

impl Wanted {
    /// Fails with a sentence that says what is not understood.
    pub fn of(head: &RequestHeader, target: &Target) -> Result<Self, String> {
        let headers = &head.headers;
        let conditions = conditions(headers, target)?;
        let selects = !conditions.is_empty() || has(headers, Meaning::Everything);
        refuse_unknown(headers, !selects && target.as_str() == "/")?;
        let method = head.method.as_str();
        let is_soft = method == "SOFTPURGE"
            || has(headers, Meaning::Soft)
            || (headers.contains_key("xkey-softpurge") && !headers.contains_key("xkey-purge"));
        let scopes = match method {
            // The URL may be meant as well, unless it is only where the request was sent.
            "PURGE" if selects && target.as_str() != "/" => {
                vec![ban(conditions)?, Scope::Url(target.clone())]
            }
            _ if selects => vec![ban(conditions)?],
            "FULLBAN" | "PURGEALL" => vec![Scope::All],
            "PURGEKEYS" => return Err("PURGEKEYS needs `xkey-purge` or `xkey-softpurge`.".into()),
            _ => {
                let scopes = by_url(head, target)?;
                // A pattern that is sent to the proxy's own address names no host.
                let host = host_name(text(headers, HOST).unwrap_or_default());
                let is_address = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
                let is_for_all = (is_address || host == "localhost")
                    && matches!(scopes[..], [Scope::Pattern(_)]);
                return Ok(Self {
                    is_on_host: method != "BAN" && !is_for_all,
                    scopes,
                    is_soft,
                });
            }
        };
        Ok(Self {
            scopes,
            is_on_host: false,
            is_soft,
        })
    }
}

fn has(headers: &HeaderMap, wanted: Meaning) -> bool {
    HEADERS
        .iter()
        .any(|(name, meaning)| *meaning == wanted && headers.contains_key(*name))
}

/// A purge of `/` is how most dialects are sent, so there any unknown header may be a selector.
fn refuse_unknown(headers: &HeaderMap, is_bare: bool) -> Result<(), String> {
    if content_length(headers).is_some_and(|length| length > 0)
        || headers.contains_key(TRANSFER_ENCODING)
    {
        return Err("A purge with a body is not understood.".into());
    }
    let mut names = headers.keys().map(|name| name.as_str()).filter(|name| {
        !is_ordinary(name)
            && !HEADERS.iter().any(|(known, _)| known == name)
            && !HARMLESS.iter().any(|pattern| name_matches(pattern, name))
    });
    match names.find(|name| is_bare || SELECTOR_WORDS.iter().any(|word| name.contains(word))) {
        Some(name) => Err(format!(
            "The header `{}` is not understood, so nothing was purged.",
            shortened(name)
        )),
        None => Ok(()),
    }
}

/// Any of the tags selects a copy, and every other condition must hold too.
fn conditions(headers: &HeaderMap, target: &Target) -> Result<Vec<Condition>, String> {
    let (mut conditions, mut tags, mut tag_patterns) = (Vec::new(), BTreeSet::new(), Vec::new());
    for (name, meaning) in HEADERS {
        for value in headers.get_all(*name) {
            let value = str::from_utf8(value.as_bytes()).unwrap_or_default().trim();
            let listed = || {
                value
                    .split([' ', '\t', ',', '|', ';'])
                    .filter(|tag| !tag.is_empty())
            };
            match meaning {
                Meaning::Everything | Meaning::Method | Meaning::Soft => {}
                _ if listed().next().is_none() => {
                    return Err(format!("The header `{name}` names nothing."));
                }
                Meaning::TagsOrPattern if is_pattern(value) => {
                    tag_patterns.push(format!("(?:{value})"))
                }
                Meaning::Tags | Meaning::TagsOrPattern => {
                    tags.extend(listed().chain([value]).map(String::from))
                }
                Meaning::UrlPattern => conditions.push(url_pattern(value)),
                // Magento purges by tags or by pool, so with both the tags would narrow it too much.
                Meaning::Pattern("x-pool") if headers.contains_key("x-magento-tags-pattern") => {
                    return Ok(vec![Condition::TagsMatch(".*".into())]);
                }
                Meaning::Pattern(of) => {
                    conditions.push(Condition::HeaderMatches((*of).into(), value.into()))
                }
                Meaning::Value(of) => {
                    conditions.push(Condition::HeaderMatches(
                        (*of).into(),
                        format!("^{}$", regex::escape(value)),
                    ));
                }
            }
        }
    }
    let in_path = TAG_PATHS
        .iter()
        .find_map(|start| Some(target.path().split_once(start)?.1));
    tags.extend(in_path.map(|tag| percent_decode_str(tag).decode_utf8_lossy().into_owned()));
    if !tag_patterns.is_empty() {
        tag_patterns.extend(tags.iter().map(|tag| format!("^{}$", regex::escape(tag))));
        conditions.push(Condition::TagsMatch(tag_patterns.join("|")));
    } else if !tags.is_empty() {
        conditions.push(Condition::Tagged(tags));
    }
    Ok(conditions)
}

/// Drupal's tags have dots in them, so a dot among letters is no sign of a regular expression.
fn is_pattern(value: &str) -> bool {
    value.contains(['(', '[', '*', '+', '?', '^', '$', '\\'])
        || !value.contains(char::is_alphanumeric)
}

/// Some plugins send a whole URL where others send a pattern, and a plain `?` would not match itself.
fn url_pattern(value: &str) -> Condition {
    let whole = super::split_url(value).map(|(_, target)| target);
    let pattern = for_targets(value);
    Condition::UrlMatches(match whole {
        Ok(target) => format!("(?:{pattern})|^{}$", regex::escape(&target)),
        Err(_) => pattern,
    })
}

/// Makes a pattern for URLs fit paths and queries: it loses a leading scheme and host, and its
/// percent-escapes match in either case.
fn for_targets(pattern: &str) -> String {
    static EDITS: LazyLock<[(Option<Regex>, &str); 2]> = LazyLock::new(|| {
        [
            (r"^\^?https?\??:(?:\\?/){2}[\w.:\\-]*?(\\?/)", "^$1"),
            (r"%[[:xdigit:]]{2}", "(?i:$0)"),
        ]
        .map(|(found, edit)| (Regex::new(found).ok(), edit))
    });
    let edits = EDITS
        .iter()
        .filter_map(|(found, edit)| Some((found.as_ref()?, *edit)));
    edits.fold(pattern.into(), |text, (found, edit)| {
        found.replace_all(&text, edit).into()
    })
}

fn ban(conditions: Vec<Condition>) -> Result<Scope, String> {
    let ban = Ban::new(conditions)
        .map_err(|_| "A selector is not a regular expression, or too large a one.")?;
    Ok(Scope::Ban(Arc::new(ban)))
}

fn by_url(head: &RequestHeader, target: &Target) -> Result<Vec<Scope>, String> {
    let pattern = || {
        let cause = "The URL is not a regular expression, or too large a one.";
        Scope::pattern(&for_targets(path_and_query(head))).map_err(|_| cause)
    };
    let ignoring_query = text(&head.headers, "x-vc-purge-method");
    let method = text(&head.headers, "x-purge-method")
        .or(ignoring_query)
        .map(str::to_ascii_lowercase);
    let start = target
        .as_str()
        .strip_suffix('*')
        .map(|start| start.strip_suffix('.').unwrap_or(start));
    let exact = Scope::Url(target.clone());
    Ok(match (method.as_deref(), start) {
        (Some("regex"), _) => vec![pattern()?],
        (Some("page" | "path"), _) => Scope::any_query(target.path()),
        (Some("default"), None) if ignoring_query.is_some() => Scope::any_query(target.path()),
        (None, _) if head.method == "BAN" => vec![pattern()?, exact],
        (None | Some("default"), Some(start)) => vec![Scope::Prefix(start.into())],
        (None | Some("default" | "exact"), _) => vec![exact],
        (Some(other), _) => {
            return Err(format!(
                "The purge method `{}` is not understood, or lacks its selector.",
                shortened(other)
            ));
        }
    })
}
