//! Reads a backend's workers from Apache's `mod_status` or PHP-FPM's status page.

use std::collections::HashMap;

use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub workers: Workers,
    /// Requests being served or queued, the one for the page itself included.
    pub busy: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workers {
    Exactly(u32),
    /// It starts workers as needed, and has not been seen at its limit.
    AtLeast(u32),
}

/// Apache's `?auto` form, or PHP-FPM's text or JSON.
#[derive(Default)]
pub struct Page {
    fields: HashMap<String, String>,
    /// The state of each process, which PHP-FPM lists if the query has `full`.
    states: Vec<String>,
}

impl Page {
    pub fn parse(body: &[u8]) -> Self {
        let (text, mut page) = (String::from_utf8_lossy(body), Self::default());
        let plain = |value: &Value| value.as_str().map_or(value.to_string(), String::from);
        if let Ok(json) = serde_json::from_str::<serde_json::Map<_, _>>(&text) {
            for (name, value) in json {
                if let Value::Array(processes) = &value {
                    page.states = processes.iter().map(|p| plain(&p["state"])).collect();
                } else {
                    page.fields.insert(name, plain(&value));
                }
            }
            return page;
        }
        for (name, value) in text.lines().filter_map(|line| line.split_once(':')) {
            let (name, value) = (name.trim(), value.trim().to_owned());
            if name == "state" {
                page.states.push(value);
            } else {
                // The first value is the pool's, and later ones belong to its processes.
                page.fields.entry(name.into()).or_insert(value);
            }
        }
        page
    }

    /// Whether this is PHP-FPM's page without its list of processes.
    pub fn lacks_processes(&self) -> bool {
        self.fields.contains_key("process manager") && self.states.is_empty()
    }

    fn number(&self, name: &str) -> Option<u32> {
        self.fields.get(name)?.parse().ok()
    }
}

/// The target at which PHP-FPM lists its processes. It asks for text, because some versions do
/// not escape the requests that they quote in JSON.
pub fn with_processes(target: &str) -> String {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let is_kept = |parameter: &&str| !["", "json", "full"].contains(parameter);
    let query: Vec<_> = query.split('&').filter(is_kept).chain(["full"]).collect();
    format!("{path}?{}", query.join("&"))
}

/// Turns one backend's pages into reports. PHP-FPM does not give `pm.max_children`, so this
/// remembers what it has seen of the pool since the pool started.
#[derive(Clone, Default)]
pub struct Reader {
    /// The pool's age in seconds, which falls when it restarts.
    age: Option<u32>,
    most_processes: u32,
    times_full: Option<u32>,
    has_seen_limit: bool,
}

impl Reader {
    pub fn read(&mut self, page: &Page) -> Option<Report> {
        let report = match page.fields.get("Scoreboard") {
            Some(board) => apache(board),
            None => self.php_fpm(page),
        };
        report.filter(|report| !matches!(report.workers, Workers::Exactly(0) | Workers::AtLeast(0)))
    }

    /// Counts the listed processes, because the totals above them are unreliable: on a kept
    /// FastCGI connection, every request adds one to the active, total and maximum counts.
    fn php_fpm(&mut self, page: &Page) -> Option<Report> {
        let is_static = page.fields.get("process manager")? == "static";
        let (processes, active) = if page.states.is_empty() {
            let total = page.number("total processes")?;
            (total, page.number("active processes")?)
        } else {
            // A process that waits on a kept connection is shown as reading headers.
            let is_busy = |state: &&String| !["Idle", "Reading headers"].contains(&state.as_str());
            let busy = page.states.iter().filter(is_busy).count();
            (page.states.len() as u32, busy as u32)
        };
        let (age, times_full) = (
            page.number("start since"),
            page.number("max children reached"),
        );
        if age < self.age || times_full < self.times_full {
            *self = Self::default();
        }
        // The total only runs ahead once the idle count has fallen to zero.
        let is_doubtful = page.states.is_empty() && page.number("idle processes") == Some(0);
        if !is_doubtful {
            let earlier = if is_static { 0 } else { self.most_processes };
            self.most_processes = processes.max(earlier);
        }
        let most = match self.most_processes {
            0 => processes,
            most => most,
        };
        let has_just_filled = self.times_full.is_some() && times_full > self.times_full;
        let is_at_peak = Some(most) >= page.number("max active processes");
        self.has_seen_limit |= has_just_filled || (times_full > Some(0) && is_at_peak);
        (self.age, self.times_full) = (age, times_full);
        Some(Report {
            workers: if is_static || self.has_seen_limit {
                Workers::Exactly(most)
            } else {
                Workers::AtLeast(most)
            },
            busy: active.saturating_add(page.number("listen queue").unwrap_or(0)),
        })
    }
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

#[cfg(test)]
mod tests {
    use super::Workers::{AtLeast, Exactly};
    use super::*;

    fn read(reader: &mut Reader, page: &str) -> Option<(Workers, u32)> {
        let report = reader.read(&Page::parse(page.as_bytes()))?;
        Some((report.workers, report.busy))
    }

    #[test]
    fn workers_that_apache_has_not_started_are_idle() {
        let page = "BusyWorkers: 3\r\nIdleWorkers: 1\r\nScoreboard: WR_K....\r\n";
        assert_eq!(read(&mut Reader::default(), page), Some((Exactly(8), 2)));
    }

    #[test]
    fn php_fpm_is_counted_by_its_processes_and_not_by_its_totals() {
        let text = "process manager: static\nlisten queue: 4\nactive processes: 109\n\
                    total processes: 109\nstate: Running\nstate: Idle\nstate: Reading headers\n";
        let json = r#"{"process manager":"static","listen queue":4,"total processes":109,
            "processes":[{"state":"Running"},{"state":"Idle"},{"state":"Reading headers"}]}"#;
        for page in [text, json] {
            assert_eq!(read(&mut Reader::default(), page), Some((Exactly(3), 5)));
        }
        assert_eq!(with_processes("/s"), "/s?full");
        assert_eq!(with_processes("/s?json&key=1"), "/s?key=1&full");
    }

    #[test]
    fn without_the_list_a_total_that_may_have_run_ahead_is_passed_over() {
        let mut reader = Reader::default();
        for (idle, total, workers) in [(4, 5, 5), (0, 109, 5), (6, 7, 7)] {
            let page = format!(
                "process manager: static\nidle processes: {idle}\nactive processes: 1\n\
                 total processes: {total}\nmax active processes: 109\n"
            );
            assert_eq!(read(&mut reader, &page), Some((Exactly(workers), 1)));
        }
    }

    #[test]
    fn a_pool_that_grows_has_a_limit_once_it_is_seen_there_and_until_it_restarts() {
        let mut reader = Reader::default();
        for (age, processes, most_active, times_full, expected) in [
            (50, 2, 109, 1, AtLeast(2)),
            (51, 5, 109, 2, Exactly(5)),
            (90, 1, 109, 2, Exactly(5)),
            (1, 1, 1, 0, AtLeast(1)),
            (0, 3, 3, 1, Exactly(3)),
        ] {
            let page = format!(
                "process manager: ondemand\nstart since: {age}\nmax active processes: {most_active}\n\
                 max children reached: {times_full}\n{}",
                "state: Idle\n".repeat(processes)
            );
            assert_eq!(read(&mut reader, &page), Some((expected, 0)), "{page}");
        }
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
            "process manager: dynamic\nactive processes: 1\ntotal processes: 0\n",
            r#"{"processes":[1,[]]}"#,
        ] {
            assert_eq!(read(&mut Reader::default(), page), None, "{page}");
        }
    }
}
