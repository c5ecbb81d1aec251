//! Resolves the references that need no escaping or normalising, which most are, without parsing
//! a URL. The result is the URL parser's, and whatever is in doubt is left to it.

use url::Url;

/// What the URL standard leaves as it is in both a path and a query.
const PLAIN: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0u8;
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'!' | b'$'..=b'&' | b'('..=b'/' | b':' | b';' | b'=' | b'?')
            || matches!(byte, b'@' | b'_' | b'~');
        byte += 1;
    }
    table
};

/// The path and query that `reference` names, in two parts, on the host of `base`, which is an
/// `http` or `https` URL.
pub fn join<'a>(base: &'a Url, reference: &'a str) -> Option<[&'a str; 2]> {
    if !reference.bytes().all(|byte| PLAIN[usize::from(byte)]) {
        return None;
    }
    let (directory, rest) = match on_own_host(base, reference) {
        Some(path) => ("", path),
        None if reference.starts_with("//") => return None,
        None if reference.starts_with('/') => ("", reference),
        None => climb(base.path(), reference)?,
    };
    let path = rest.as_bytes().split(|&byte| byte == b'?').next()?;
    let may_be_dots = |segment: &[u8]| matches!(segment, [b'.', ..] | [b'%', b'2', ..]);
    (!path.split(|&byte| byte == b'/').any(may_be_dots)).then_some([directory, rest])
}

/// What follows the host, if `reference` spells out that of `base`.
fn on_own_host<'a>(base: &Url, reference: &'a str) -> Option<&'a str> {
    let rest = (reference.strip_prefix("https://")).or(reference.strip_prefix("http://"))?;
    let path = rest.strip_prefix(base.host_str()?)?;
    (base.port().is_none() && path.starts_with('/')).then_some(path)
}

/// The directory in which a relative reference ends up after its leading `../`, and the rest.
fn climb<'a>(path: &'a str, reference: &'a str) -> Option<(&'a str, &'a str)> {
    let parent = |path: &'a str| path.get(..=path.bytes().rposition(|byte| byte == b'/')?);
    let mut directory = parent(path)?;
    let mut rest = reference.strip_prefix("./").unwrap_or(reference);
    while let Some(after) = rest.strip_prefix("../") {
        // The parser does not climb out of what looks like a Windows drive.
        if directory.contains([':', '|']) {
            return None;
        }
        (directory, rest) = (parent(directory.strip_suffix('/')?)?, after);
    }
    // A colon may end a scheme, and without a path the reference names the base's own file.
    let is_path = !matches!(rest.bytes().next(), None | Some(b'?' | b'/'));
    (is_path && !rest.bytes().any(|byte| byte == b':')).then_some((directory, rest))
}

#[cfg(test)]
mod tests {
    use url::Position;

    use super::*;

    #[rustfmt::skip]
    const PIECES: &[&str] = &[
        "a", "b.html", "Z9", "/", "/", "/", "//", ".", "..", "./", "../", "../", "%2e", "%2E", "%",
        "%41", "?", "?q=1", "&", ":", "c:", "c|", "é", "http:", "http://", "https://site.test",
        "http://site.test/", "site.test", ":80", ":443", "@",
    ];

    fn text(random: &mut fastrand::Rng) -> String {
        let length = random.usize(..6);
        let piece = |_| match random.usize(..8) {
            0 => char::from(random.u8(..128)).to_string(),
            _ => PIECES[random.usize(..PIECES.len())].into(),
        };
        (0..length).map(piece).collect()
    }

    #[test]
    fn whatever_is_joined_is_what_the_url_parser_gives() {
        let (mut random, mut joined) = (fastrand::Rng::with_seed(1), 0);
        let hosts = [
            "http://site.test",
            "https://site.test",
            "http://site.test:443",
        ];
        for _ in 0..200_000 {
            let host = hosts[random.usize(..hosts.len())];
            let base = Url::parse(&format!("{host}/{}", text(&mut random))).unwrap();
            let reference = text(&mut random);
            let Some(parts) = join(&base, &reference) else {
                continue;
            };
            let url = base.join(&reference).unwrap();
            assert_eq!(
                (url.authority(), &url[Position::BeforePath..]),
                (base.authority(), &*parts.concat()),
                "{reference} on {base}"
            );
            joined += 1;
        }
        assert!(joined > 20_000, "{joined}");
    }

    #[test]
    fn the_usual_references_are_joined() {
        let base = Url::parse("http://site.test/a/b/c?d").unwrap();
        for (reference, expected) in [
            ("e.html", "/a/b/e.html"),
            ("./e?f=1", "/a/b/e?f=1"),
            ("../../e/", "/e/"),
            ("/wiki/Help:%C3%A9", "/wiki/Help:%C3%A9"),
            ("https://site.test/e", "/e"),
        ] {
            assert_eq!(join(&base, reference).unwrap().concat(), expected);
        }
    }
}
