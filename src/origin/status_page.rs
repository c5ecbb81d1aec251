//! Reads a backend's workers from Apache's `mod_status` or PHP-FPM's status page.

use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub workers: Workers,
    /// Requests being served or queued, the one for the page itself included.
    pub busy: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workers {
    Exactly(u32),
    /// It starts workers as needed, and has never reached its limit.
    AtLeast(u32),
}

/// Takes Apache's `?auto` form, and PHP-FPM's text or JSON.
pub fn parse(page: &[u8]) -> Option<Report> {
    let text = String::from_utf8_lossy(page);
    let mut fields: HashMap<String, String> = HashMap::new();
    if let Ok(json) = serde_json::from_str::<serde_json::Map<_, _>>(&text) {
        for (name, value) in json {
            fields.insert(name, value.as_str().map_or(value.to_string(), String::from));
        }
    } else {
        // Keep each name's first value, since PHP-FPM's `?full` repeats some for each process.
        for (name, value) in text.lines().rev().filter_map(|line| line.split_once(':')) {
            fields.insert(name.trim().into(), value.trim().into());
        }
    }
    let report = fields
        .get("Scoreboard")
        .map_or_else(|| php_fpm(&fields), |board| apache(board))?;
    (report.workers != Workers::Exactly(0)).then_some(report)
}

/// Reads the scoreboard, because `IdleWorkers` omits workers not yet started (`.`). A worker in
/// keep-alive (`K`) counts as idle, since the connection is usually this proxy's.
fn apache(scoreboard: &str) -> Option<Report> {
    let count = |states: &str| scoreboard.chars().filter(|c| states.contains(*c)).count() as u32;
    let (idle, busy) = (count("_.SIK"), count("RWDCLG"));
    let readable = (idle + busy) as usize == scoreboard.len();
    readable.then_some(Report {
        workers: Workers::Exactly(idle + busy),
        busy,
    })
}

/// The page does not give `pm.max_children`, and `idle processes` is near zero under `ondemand`
/// however idle the pool is.
fn php_fpm(fields: &HashMap<String, String>) -> Option<Report> {
    let number = |name: &str| fields.get(name)?.parse::<u32>().ok();
    let most = number("total processes")?.max(number("max active processes").unwrap_or(0));
    let fixed =
        fields.get("process manager")? == "static" || number("max children reached") > Some(0);
    Some(Report {
        workers: if fixed {
            Workers::Exactly(most)
        } else {
            Workers::AtLeast(most)
        },
        busy: number("active processes")?.saturating_add(number("listen queue").unwrap_or(0)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_that_apache_has_not_started_are_idle() {
        let page = b"BusyWorkers: 3\r\nIdleWorkers: 1\r\nScoreboard: WR_K....\r\n";
        let Report { workers, busy } = parse(page).unwrap();
        assert_eq!((workers, busy), (Workers::Exactly(8), 2));
    }

    #[test]
    fn php_fpm_knows_its_limit_only_when_static_or_once_reached() {
        let page = |manager, reached| {
            format!(
                "process manager: {manager}\nlisten queue: 2\nactive processes: 1\n\
                 total processes: 3\nmax active processes: 2\nmax children reached: {reached}\n"
            )
        };
        let workers = |page: String| parse(page.as_bytes()).unwrap().workers;
        assert_eq!(workers(page("static", 0)), Workers::Exactly(3));
        assert_eq!(workers(page("ondemand", 0)), Workers::AtLeast(3));
        assert_eq!(workers(page("dynamic", 1)), Workers::Exactly(3));
        let json = br#"{"process manager":"static","active processes":2,"listen queue":4,"total processes":5}"#;
        let Report { workers, busy } = parse(json).unwrap();
        assert_eq!((workers, busy), (Workers::Exactly(5), 6));
    }

    #[test]
    fn other_pages_say_nothing() {
        let nginx = "Active connections: 2\nReading: 0 Writing: 1 Waiting: 1\n";
        for page in [
            "",
            nginx,
            "<html>Scoreboard Key:",
            "Scoreboard: ",
            "Scoreboard: none",
            "{}",
        ] {
            assert_eq!(parse(page.as_bytes()), None, "{page}");
        }
    }
}
