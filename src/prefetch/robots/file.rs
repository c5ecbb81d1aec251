//! The rules of one `robots.txt`, parsed and matched as RFC 9309 says.
//!
//! No input is an error: a line that is not understood is skipped, and a rule of any length is
//! matched by searching for the pieces between its stars in turn.

use percent_encoding::{percent_decode, percent_encode_byte};

use crate::target::Target;

const PRODUCT_TOKEN: &[u8] = b"foresail";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// RFC 3986's reserved characters, less `*` and `$`, which a rule can name only by their escapes.
const RESERVED: &[u8] = b":/?#[]@!&'()+,;=";
/// The reserved characters that mean the same in a query whether or not they are escaped.
const PLAIN_IN_QUERY: &str = ":/?@,[]";
/// Misspellings are obeyed too, since their author's wish is clear.
const DISALLOW: &[&str] = &[
    "disallow",
    "dissallow",
    "dissalow",
    "disalow",
    "diasllow",
    "disallaw",
];

/// The rules that apply to Foresail, with the one that takes precedence first.
pub struct RobotsTxt(Vec<Rule>);

#[derive(Clone)]
struct Rule {
    /// Normalized, but for its stars and a final `$`.
    pattern: String,
    allows: bool,
}

/// Whom a group's `User-agent` lines name.
#[derive(Default)]
struct Group {
    names_us: bool,
    names_all: bool,
    has_rules: bool,
}

impl RobotsTxt {
    pub fn disallowing_all() -> Self {
        Self(vec![Rule::new(b"/", false)])
    }

    pub fn parse(text: &[u8]) -> Self {
        let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
        // The groups for all crawlers count only if no group names Foresail, even an empty one.
        let (mut own, mut general) = (None, Vec::new());
        let mut group = Group::default();
        for (key, value) in text.split(is_line_end).filter_map(record) {
            if key == "user-agent" || key == "useragent" {
                if group.has_rules {
                    group = Group::default();
                }
                group.add_agent(value);
                if group.names_us {
                    own.get_or_insert_with(Vec::new);
                }
            } else if key == "allow" || DISALLOW.contains(&key.as_str()) {
                group.has_rules = true;
                let rule = (!value.is_empty()).then(|| Rule::new(value, key == "allow"));
                match &mut own {
                    Some(own) if group.names_us => own.extend(rule),
                    None if group.names_all => general.extend(rule),
                    _ => {}
                }
            }
        }
        let mut rules = own.unwrap_or(general);
        rules.sort_by_key(|rule| std::cmp::Reverse((rule.pattern.len(), rule.allows)));
        Self(rules)
    }

    pub fn allows(&self, target: &Target) -> bool {
        let spellings = spellings(target);
        let matches = |rule: &&Rule| spellings.iter().any(|text| rule.matches(text));
        self.0.iter().find(matches).is_none_or(|rule| rule.allows)
    }
}

/// The values of the `Sitemap` lines, which belong to no group.
pub fn sitemaps(text: &[u8]) -> impl Iterator<Item = &str> {
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    let records = text.split(is_line_end).filter_map(record);
    let named = records.filter(|(key, value)| key == "sitemap" && !value.is_empty());
    named.filter_map(|(_, value)| str::from_utf8(value).ok())
}

impl Group {
    /// A version or a comment may follow the product token.
    fn add_agent(&mut self, value: &[u8]) {
        let ends_token = |byte: &u8| !(byte.is_ascii_alphabetic() || b"-_*".contains(byte));
        let token = value.split(ends_token).next().unwrap_or_default();
        self.names_us |= token.eq_ignore_ascii_case(PRODUCT_TOKEN);
        self.names_all |= token == b"*";
    }
}

impl Rule {
    fn new(value: &[u8], allows: bool) -> Self {
        let (value, end) = value.strip_suffix(b"$").map_or((value, ""), |v| (v, "$"));
        let pieces: Vec<_> = value.split(|&byte| byte == b'*').map(normalized).collect();
        let pattern = pieces.join("*") + end;
        Self { pattern, allows }
    }

    fn matches(&self, text: &str) -> bool {
        let anchored = self.pattern.strip_suffix('$');
        let mut pieces = anchored.unwrap_or(&self.pattern).split('*');
        let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else {
            return false;
        };
        let rest = match anchored.map(|_| pieces.next_back()) {
            None => Some(rest),
            Some(None) => return rest.is_empty(),
            Some(Some(last)) => rest.strip_suffix(last),
        };
        rest.and_then(|rest| pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1)))
            .is_some()
    }
}

pub fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

/// A line's key in lower case, and its value without any comment. The colon may be missing.
fn record(line: &[u8]) -> Option<(String, &[u8])> {
    let line = line.split(|&byte| byte == b'#').next()?.trim_ascii();
    let colon = line.iter().position(|&byte| byte == b':');
    let end = colon.or_else(|| line.iter().position(u8::is_ascii_whitespace))?;
    let key = String::from_utf8_lossy(line.get(..end)?.trim_ascii());
    let value = line.get(end + 1..)?.trim_ascii();
    Some((key.to_ascii_lowercase().replace(' ', "-"), value))
}

/// The target in normal form, and also with the punctuation of its query all escaped and all bare.
fn spellings(target: &Target) -> Vec<String> {
    let sent = normalized(target.as_str().as_bytes());
    let Some((path, query)) = sent.split_once('?') else {
        return vec![sent];
    };
    let (mut escaped, mut bare) = (query.to_owned(), query.to_owned());
    for mark in PLAIN_IN_QUERY.chars() {
        let escape = percent_encode_byte(mark as u8);
        escaped = escaped.replace(mark, escape);
        bare = bare.replace(escape, mark.encode_utf8(&mut [0; 4]));
    }
    let mut spellings = vec![format!("{path}?{escaped}"), format!("{path}?{bare}")];
    spellings.insert(1, sent);
    spellings.dedup();
    spellings
}

/// Leaves reserved characters as they are, escaped or bare. Unreserved ones become bare, and all
/// other bytes become escapes in upper case.
fn normalized(text: &[u8]) -> String {
    let mut normal = String::with_capacity(text.len());
    for run in text.split_inclusive(|byte| RESERVED.contains(byte)) {
        let (run, reserved) = match run.split_last() {
            Some((last, before)) if RESERVED.contains(last) => (before, Some(char::from(*last))),
            _ => (run, None),
        };
        for byte in percent_decode(run) {
            if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                normal.push(byte.into());
            } else {
                normal.push_str(percent_encode_byte(byte));
            }
        }
        normal.extend(reserved);
    }
    normal
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(text: &str, target: &str) -> bool {
        RobotsTxt::parse(text.as_bytes()).allows(&target.into())
    }

    #[test]
    fn a_rule_matches_every_spelling_of_its_paths_and_no_others() {
        for (rule, disallowed, allowed) in [
            ("/café/", "/caf%c3%a9/x", "/cafe/"),
            ("/caf%c3%a9/", "/caf%C3%A9/", "/CAF%C3%A9/"),
            ("/%7Ejo/b%61z", "/~j%6F/baz", "/~jo/b"),
            ("/a/b", "/a/bc", "/a%2Fb"),
            ("/a b", "/a%20b", "/a"),
            ("/*?", "/a?b", "/a%3F"),
            ("/*.php$", "/a.php/b.php", "/a.php?x"),
            ("/a$", "/a", "/ab"),
            ("/a*a$", "/aa", "/a"),
            ("*/x**y*z", "/1/x2y3z4", "/x/z/y"),
            ("/a$b", "/a$b", "/a"),
            ("/a-%2A-%24", "/a-*-$", "/a-b-$"),
            ("/?u=http://a", "/?u=http%3a%2F%2Fa", "/?u=http"),
            ("/?u=http%3A%2F%2Fa", "/?u=http://a", "/?u=http"),
            ("/100%", "/100%25", "/100"),
        ] {
            let text = format!("User-agent: *\nDisallow: {rule} # comment");
            assert!(!allows(&text, disallowed), "{rule} {disallowed}");
            assert!(allows(&text, allowed), "{rule} {allowed}");
        }
    }

    #[test]
    fn the_longest_rule_of_our_groups_decides() {
        for (text, expected) in [
            ("User-agent: *\nDisallow: /\nDisallow:", false),
            ("User-agent: *\nDisallow: /\nAllow:", false),
            ("User-agent: *\nDisallow: /\nAllow: /p", true),
            ("User-agent: *\nAllow: /p\nDisallow: /pa", false),
            ("User-agent: *\nDisallow: /%70\nAllow: /p", true),
            ("\u{feff}USER-AGENT : *\rdisallow /page\r", false),
            ("Disallow: /\nUser-agent: *", true),
            ("User-agent: *\nDisallow:\nUser-agent: b\nDisallow: /", true),
            ("User-agent: *\nDisallow: /\nUser-agent: Foresail", true),
            ("User-agent: Foresailor\nDisallow: /", true),
            (
                "User-agent: foresail/1.0\nSitemap: /s\n\nUser-agent: b\nDisallow: /",
                false,
            ),
            (
                "User-agent: Foresail\nAllow: /x\nUser-agent: Foresail\nDisallow: /p",
                false,
            ),
            (
                "User-agent: Foresail\nAllow: /x\nUser-agent: *\nDisallow: /",
                true,
            ),
        ] {
            assert_eq!(allows(text, "/page"), expected, "{text}");
        }
    }
}
