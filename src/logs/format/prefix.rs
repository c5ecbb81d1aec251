//! What Docker, Kubernetes, syslog and journald put in front of a line.

use std::sync::LazyLock;

use regex::{Match, Regex};

use super::values::address;

const ISO_TIME: &str = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\S*";

/// The prefixes, in the order in which they can follow one another.
static PREFIXES: LazyLock<Vec<Regex>> = LazyLock::new(|| {
    let patterns = [
        // The file's name, as `grep` gives it.
        r"^[\w./-]*[._-]log(?:[.-][\d.-]+)?(?:\.gz)?:".to_owned(),
        // `docker compose logs`, which may be in colour, and `kubectl logs --prefix`.
        r#"^(?:[^\s"]+ +\|(?:\x1b\[0m)?|\[pod/\S+\]) +"#.to_owned(),
        // Syslog as in RFC 5424: time, host, program, process, kind of message, and structured data.
        r"^(?:\d+ )?<\d{1,3}>\d (?:\S+ ){5}(?:- |(?:\[(?:[^\]\\]|\\.)*\])+ )? *\u{feff}?"
            .to_owned(),
        // Older syslog and `journalctl`: a time and a host in up to five words, and then `program[process]:`.
        r#"^(?:\[ *[\d.]+\] )?(?:[^\s"\[{=]+ +){0,5}[^\s"\[{:=]+(?:\[[\w.-]+\])?: +"#.to_owned(),
        // The same without the colon.
        r"^(?:<\d+>)?[A-Z][a-z]{2} +\d+ [\d:]{8} \S+ [A-Za-z][\w-]*(?:\[\d+\])? +".to_owned(),
        // `docker logs -t`, and the files of Kubernetes's container runtimes.
        format!("^{ISO_TIME} (?:std(?:out|err) [FP] )?"),
        // Loki's labels.
        r#"^\{(?:\w+="[^"]*",? ?)*\} +"#.to_owned(),
    ];
    patterns
        .iter()
        .filter_map(|pattern| Regex::new(pattern).ok())
        .collect()
});

/// Splits a line into its prefixes and the rest.
pub fn split(text: &str) -> (&str, &str) {
    let rest = PREFIXES.iter().fold(text, |rest, prefix| {
        // Where bars separate a line's own fields, the first is the client and not a container's name.
        let is_client = |found: &Match| {
            let name = found.as_str().trim_end().strip_suffix('|');
            name.is_some_and(|name| address(name).is_some())
        };
        let found = prefix.find(rest).filter(|found| !is_client(found));
        &rest[found.map_or(0, |found| found.end())..]
    });
    text.split_at(text.len() - rest.len())
}

/// What a line of a container runtime's file holds, and whether that goes on in the next.
pub fn piece(text: &str) -> Option<(&str, bool)> {
    let (_, rest) = text.split_once(' ')?;
    let rest = (rest.strip_prefix("stdout ")).or_else(|| rest.strip_prefix("stderr "))?;
    let (flag, piece) = rest.split_once(' ').unwrap_or((rest, ""));
    matches!(flag, "P" | "F").then_some((piece, flag == "P"))
}

/// The time in what stands before a line's own fields, for the formats that have none among those.
pub fn time(prefix: &str) -> &str {
    static TIME: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(&format!(
            r"{ISO_TIME}|\d{{4}}/\d\d/\d\d \d\d:\d\d:[\d.]+|\d{{10}}\.\d+|\d\.\d+e\+09"
        ))
        .ok()
    });
    TIME.as_ref()
        .and_then(|time| time.find(prefix))
        .map_or("", |found| found.as_str())
}
