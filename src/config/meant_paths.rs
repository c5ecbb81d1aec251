//! What was meant by a pattern for paths. Unlike a name, it may also be written for a router or over several lines.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::meant::meant;

struct Syntax {
    comment: Regex,
    separator: Regex,
    doubtful_separator: Regex,
    placeholder: Regex,
    class: Regex,
    lone_group: Regex,
}

static SYNTAX: LazyLock<Option<Syntax>> = LazyLock::new(|| {
    Some(Syntax {
        // In a block of lines, YAML keeps comments and a list's dashes as text.
        comment: Regex::new(r"(?m)(?:^|(?:%20| )+)#.*$|^(?:%20| )*-(?:%20| )+").ok()?,
        separator: Regex::new(r"(?:%20|[ ,;])*\n(?:%20|\s)*|(\*)[,;](?:%20| )+").ok()?,
        // Real paths have these too, as in `/image/*,w_100/*`.
        doubtful_separator: Regex::new(r"(\*),(\w)|,(?:%20| )+([a-z])").ok()?,
        // `[id]`, `[...slug]` and `[[...slug]]`, as Next.js and others name their routes.
        placeholder: Regex::new(r"/\[\[?(?:\.\.\.\w+|[a-z]{2}\w*)\]\]?([/.]|$)").ok()?,
        class: Regex::new(r"\[([\w-]{2,10})\](\+)?").ok()?,
        lone_group: Regex::new(r"/\(([\w.-]+)\)([/*$]|$)|\((/[^()|]*)\)(\$?)$").ok()?,
    })
});

/// As [`meant`], and each pattern starts as one must. Where a miss `is_costly`, more is doubted.
pub fn meant_paths(text: &str, is_costly: bool) -> Option<Vec<String>> {
    let syntax = SYNTAX.as_ref()?;
    let lines = text
        .replace("%0D", "")
        .replace("%0A", "\n")
        .replace("%09", " ");
    let lines = syntax.comment.replace_all(&lines, "");
    let mut list = syntax
        .separator
        .replace_all(lines.trim(), "$1|")
        .into_owned();
    // Brackets and commas are at home in a query, and in the names of Next.js's scripts.
    if !text.contains('=') && !text.contains("_next/") {
        if is_costly {
            list = syntax
                .doubtful_separator
                .replace_all(&list, "$1|$2$3")
                .into();
        }
        list = without_brackets(syntax, &list);
    }
    let is_regex = |stem: &str| is_costly || stem.ends_with(['/', '=', '?', '-', '_']);
    let all = meant(&list, is_regex).or_else(|| (list != text).then(|| vec![list.clone()]))?;
    let first = all.first().map_or("", String::as_str);
    let all: Vec<_> = all.iter().map(|pattern| rooted(pattern, first)).collect();
    // `/:slug` stands for some pages, and `/*` would take in the whole site.
    let is_everything = |pattern: &String| matches!(&**pattern, "*" | "/*" | "/*/*");
    let means_everything = [".*", ".+", "**"].iter().any(|any| text.contains(any));
    let is_harmful = !means_everything && all.iter().any(is_everything);
    Some(if is_harmful { Vec::new() } else { all })
}

fn without_brackets(syntax: &Syntax, text: &str) -> String {
    // Neighbours share the slash between them, so one pass finds every other one.
    let text = syntax.placeholder.replace_all(text, "/*$1");
    let text = syntax.placeholder.replace_all(&text, "/*$1");
    let text = syntax.class.replace_all(&text, |found: &Captures| {
        let choices: Vec<_> = found[1].chars().map(String::from).collect();
        match found[1].trim_matches('-').contains('-') {
            true => found[0].to_owned(),
            false if found.get(2).is_some() => "*".into(),
            false => format!("({})", choices.join("|")),
        }
    });
    let inside = |found: &Captures| match (found.get(1), found.get(3)) {
        (Some(name), _) => format!("/{}{}", name.as_str(), &found[2]),
        (None, rest) => format!("{}{}", rest.map_or("", |rest| rest.as_str()), &found[4]),
    };
    syntax.lone_group.replace_all(&text, inside).into()
}

/// In `*.jpg|png` and `/shop/cart|checkout`, a later choice shares the start of the `first`.
fn rooted(pattern: &str, first: &str) -> String {
    let is_sibling = !pattern.contains('/') && !first.ends_with(['*', '/']);
    let start = match first.rsplit_once('/') {
        _ if pattern.starts_with(['/', '*']) => "",
        _ if first.starts_with("*.") && !pattern.contains('/') => {
            return format!("*.{}", pattern.trim_start_matches('.'));
        }
        Some((folder, _)) if is_sibling && first.starts_with('/') => &first[..=folder.len()],
        _ => "/",
    };
    format!("{start}{pattern}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routes_classes_and_lines_become_patterns() {
        for (text, patterns) in [
            ("/cart/*%0A/checkout/*", "/cart/* /checkout/*"),
            ("/cart/*%20#%20ours%0A#%20more%0Apay/*", "/cart/* /pay/*"),
            ("- /cart/*\n- /pay", "/cart/* /pay"),
            ("/cart/*,%20checkout/*", "/cart/* /checkout/*"),
            ("/cart/*,checkout/*", "/cart/* /checkout/*"),
            ("/cart|checkout", "/cart /checkout"),
            ("/shop/cart|pay", "/shop/cart /shop/pay"),
            ("*.jpg|png", "*.jpg *.png"),
            ("/[Aa]dmin/*", "/Admin/* /admin/*"),
            ("/api/v[12]/*", "/api/v1/* /api/v2/*"),
            ("/user/[0-9]+", "/user/*"),
            ("/user/[id]/[tab]/edit", "/user/*/*/edit"),
            ("/docs/[[...slug]]", "/docs/*"),
            ("/(cart)/*", "/cart/*"),
            ("/cart(/.*)", "/cart/*"),
            ("/user/:userId/*", "/user/*/*"),
            (r"/user/:id2(\d+)/edit", "/user/*/edit"),
            ("/docs/:path*", "/docs/*"),
            // No list is offered that would take in the whole site, or that would be incomplete.
            ("/:slug", ""),
            ("/[Aa][Dd][Mm][Ii][Nn][Ss]/*", ""),
        ] {
            let meant = meant_paths(text, true).map(|all| all.join(" "));
            assert_eq!(meant.as_deref(), Some(patterns), "{text}");
        }
    }

    #[test]
    fn real_paths_are_left_alone() {
        for text in [
            "/wiki/Rust_(language)",
            "/wiki/Paris,%20Texas",
            "/_next/static/chunks/app/(shop)/[id]/*",
            "/?filter[id]=*",
            "/a,b",
            "/*",
        ] {
            assert_eq!(meant_paths(text, true), None, "{text}");
        }
        assert_eq!(meant_paths("/image/*,w_100/*", false), None);
    }
}
