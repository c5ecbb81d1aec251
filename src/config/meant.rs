//! What was meant by a pattern that is written as a list or a regular expression.

use std::sync::LazyLock;

use regex::{Captures, Regex};

const MAX_ALTERNATIVES: usize = 32;
/// Groups whose choices are alike multiply the work, and add no alternative.
const MAX_STEPS: usize = 256;

struct Syntax {
    optional_letter: Regex,
    group: Regex,
    separator: Regex,
    wildcard: Regex,
}

static SYNTAX: LazyLock<Option<Syntax>> = LazyLock::new(|| {
    Some(Syntax {
        optional_letter: Regex::new(r"(\w)\?([\w*]*)").ok()?,
        // `(a|b)`, `(a)?` and `{a,b}`. Other brackets are common in real paths.
        group: Regex::new(r"\((?:\?:)?([^()]*\|[^()]*)\)(\?)?|\((?:\?:)?([^()]*)\)(\?)|\{([^{}]*,[^{}]*)\}").ok()?,
        separator: Regex::new(r"(?:%20|[ ,;|])+(\^?[/*])|\|").ok()?,
        // `(.*)`, `.+`, a class with a count or a range, and a router's `/:id`, `{id}` or `<id>`.
        wildcard: Regex::new(r"\(\.[*+]\)|\.\+|(?:\\[dwS]|\[[^\]]*(?:\w-\w|\^)[^\]]*\])(?:[*+]|\{[\d,]+\})?|(/):[A-Za-z_]\w*(?:\([^()]*\))?[*+]?|\{\w+(?:\.\.\.)?\}|<[\w:]+>|/\?(?:\$|\.\*)").ok()?,
    })
});

/// The patterns that do what `text` seems to be after, if those differ from it. In `/logo.*` the dot may
/// be meant, so `is_regex` has to say whether a `.*` after such a stem is a regular expression's.
/// The list is empty if it would be too long.
pub fn meant(text: &str, is_regex: impl Fn(&str) -> bool) -> Option<Vec<String>> {
    let syntax = SYNTAX.as_ref()?;
    // nginx writes `~` or `~*` before a regular expression, and `;` after a value.
    let bare = text.strip_prefix("~*").unwrap_or(text);
    let bare = bare
        .trim_start_matches(['~', '=', ' '])
        .trim_end_matches(';');
    let (mut open, mut done) = (vec![with_groups(syntax, bare)], Vec::new());
    for step in 0.. {
        let Some(text) = open.pop() else { break };
        if open.len() + done.len() >= MAX_ALTERNATIVES || step > MAX_STEPS {
            return Some(Vec::new());
        }
        if let Some(found) = syntax.group.captures(&text) {
            let inner = [1, 3, 5]
                .into_iter()
                .find_map(|index| found.get(index))?
                .as_str();
            let optional = found.get(2).or(found.get(4)).map(|_| "");
            let (before, after) = (&text[..found.get(0)?.start()], &text[found.get(0)?.end()..]);
            open.extend(
                inner
                    .split(['|', ','])
                    .chain(optional)
                    .rev()
                    .map(|choice| format!("{before}{choice}{after}")),
            );
            continue;
        }
        for part in syntax
            .separator
            .replace_all(&text, "\n$1")
            .lines()
            .filter(|part| !part.is_empty())
        {
            let pattern = plain(syntax, part, text.starts_with('~'), &is_regex);
            if !done.contains(&pattern) {
                done.push(pattern);
            }
        }
    }
    (!done.is_empty() && done != [text]).then_some(done)
}

/// Writes the other ways to make something optional as groups: `jpe?g`, and a glob's `/**/`.
fn with_groups(syntax: &Syntax, text: &str) -> String {
    let grouped = syntax
        .optional_letter
        .replace_all(text, |found: &Captures| {
            let is_query = text.contains('=')
                || text.starts_with('/')
                || (text.starts_with('*') && (found[2].len() > 1 || &found[2] == "*"));
            if is_query {
                found[0].to_owned()
            } else {
                format!("({})?{}", &found[1], &found[2])
            }
        });
    grouped.replace("/**/", "/(*/)?")
}

fn plain(syntax: &Syntax, text: &str, is_marked: bool, is_regex: impl Fn(&str) -> bool) -> String {
    let (is_anchored, is_closed) = (text.starts_with('^'), text.ends_with('$'));
    let wild = syntax.wildcard.replace_all(text, "$1*");
    // A regular expression without `^` matches whatever comes before.
    let is_ending = text.starts_with("\\.");
    let mut pattern = String::from(if is_ending { "*" } else { "" });
    for part in wild
        .trim_start_matches('^')
        .trim_end_matches('$')
        .split_inclusive(".*")
    {
        match part.strip_suffix(".*") {
            // `.**` is how a dot that is meant can be written.
            Some(stem)
                if !wild.contains(".**")
                    && !stem.ends_with('\\')
                    && (is_anchored || is_closed || stem.is_empty() || is_regex(stem)) =>
            {
                pattern.extend([stem, "*"])
            }
            _ => pattern.push_str(part),
        }
    }
    // A regular expression without `$` matches whatever follows.
    if (is_anchored || is_marked || is_ending) && !is_closed && !pattern.ends_with('*') {
        pattern.push('*');
    }
    pattern
        .replace("\\.", ".")
        .replace("\\/", "/")
        .replace("\\-", "-")
}

/// The cure that gives what [`meant`] found.
pub fn cure(patterns: &[String]) -> String {
    match patterns {
        [] => "list each one that is meant as an item of its own".into(),
        _ => format!("write {}", as_list(patterns)),
    }
}

/// The patterns as a YAML list.
pub fn as_list(patterns: &[String]) -> String {
    let quoted: Vec<_> = patterns
        .iter()
        .map(|pattern| format!("{pattern:?}"))
        .collect();
    format!("[{}]", quoted.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_and_regular_expressions_become_patterns() {
        let meant = |text| meant(text, |stem| stem.ends_with('/')).map(|all| all.join(" "));
        for (text, patterns) in [
            ("/cart/*,%20/checkout/*", "/cart/* /checkout/*"),
            ("/a|/b", "/a /b"),
            ("/a/*%20/b/*", "/a/* /b/*"),
            ("/admin/.*", "/admin/*"),
            ("/(my|account)/*", "/my/* /account/*"),
            ("*.{jpg,png}", "*.jpg *.png"),
            ("~ ^/wp-(admin|login)", "/wp-admin* /wp-login*"),
            ("/cart(/.*)?$", "/cart/* /cart"),
            (r"/order/\d+/edit", "/order/*/edit"),
            ("/user/[0-9]+", "/user/*"),
            ("/user/:id/edit", "/user/*/edit"),
            (r".*\.php$", "*.php"),
            (r"~* \.(jpe?g|png)$", "*.jpeg *.png *.jpg"),
            (r"~* \.php", "*.php*"),
            ("*.jpe?g", "*.jpeg *.jpg"),
            ("S?SESS[a-z0-9]+", "SSESS* SESS*"),
            ("/download/?.*", "/download*"),
            ("/a/**/b", "/a/*/b /a/b"),
            ("/user/<int:id>", "/user/*"),
            ("/api/{path...}", "/api/*"),
            ("/cart/*;", "/cart/*"),
        ] {
            assert_eq!(meant(text).as_deref(), Some(patterns), "{text}");
        }
        for text in [
            "/wiki/Rust_(language)",
            "/logo.*",
            "/.**",
            "/?a[]=*",
            "/a,b",
            "/wiki/Special:*",
            "/my%20files/*",
            "/c++",
            "*.php?*",
            "*.php?print",
            "/search?q",
        ] {
            assert_eq!(meant(text), None, "{text}");
        }
    }
}
