//! `foresail demo`, through the real binary.
#![cfg(test)]

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStdout, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

struct Demo {
    child: Child,
    stdout: BufReader<ChildStdout>,
    _home: TempDir,
}

fn command(duration: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
    command.args(["demo", "--duration", duration]);
    command
}

impl Demo {
    fn start(duration: &str) -> Self {
        let home = TempDir::new().unwrap();
        let mut child = command(duration)
            .current_dir(&home)
            .env("HOME", home.path())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            stdout: BufReader::new(child.stdout.take().unwrap()),
            child,
            _home: home,
        }
    }

    /// The next address printed under that name.
    fn address(&mut self, name: &str) -> String {
        let mut lines = self.stdout.by_ref().lines().map(Result::unwrap);
        let address =
            lines.find_map(|line| Some(line.trim().strip_prefix(name)?.trim().to_owned()));
        address.expect(name)
    }

    fn report(mut self) -> Report {
        let (mut text, mut errors) = (String::new(), String::new());
        let mut stderr = self.child.stderr.take().unwrap();
        self.stdout.read_to_string(&mut text).unwrap();
        stderr.read_to_string(&mut errors).unwrap();
        assert!(self.child.wait().unwrap().success(), "{text}{errors}");
        Report(text)
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

struct Report(String);

impl Report {
    /// The plain cache's figure and Foresail's.
    fn row(&self, label: &str) -> [f64; 2] {
        let mut lines = self.0.lines();
        let cells = lines.find_map(|line| line.trim().strip_prefix(label));
        let cells = cells.expect(&self.0).split_whitespace();
        let numbers: Vec<f64> = cells.filter_map(|cell| cell.parse().ok()).collect();
        numbers.try_into().expect(&self.0)
    }
}

async fn get(url: &str) -> String {
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let request = client.get(url).header("user-agent", "Mozilla/5.0 Firefox");
    let response = request.send().await.unwrap().error_for_status().unwrap();
    response.text().await.unwrap()
}

#[test]
fn reports_the_same_visitors_on_both_sides() {
    let report = Demo::start("4s").report();
    assert_eq!(report.row("Page loads"), [14.0, 14.0]);
    assert_eq!(report.row("wrong or failed"), [0.0, 0.0]);
    let [plain, foresail] = report.row("prefetches");
    assert!(plain == 0.0 && foresail > 0.0, "{}", report.0);
    let [plain, foresail] = report.row("Page waits");
    assert!(plain > 0.0 && foresail <= plain, "{}", report.0);
    // A sleep is never short, so this bound holds on any machine.
    assert!(report.row("Page time, p95")[0] >= 400.0, "{}", report.0);
    assert!(report.0.contains("Sign-out and cart links prefetched: 0"));
}

#[tokio::test]
async fn a_person_s_clicks_stay_out_of_the_report() {
    let (alone, mut watched) = (Demo::start("10s"), Demo::start("10s"));
    let addresses = ["Foresail", "Plain cache", "Status page"].map(|name| watched.address(name));
    let [foresail, plain, status] = &addresses;
    let (foresail, plain, status) = tokio::join!(get(foresail), get(plain), get(status));
    assert!(foresail.contains("The Farther Isles"));
    assert_eq!(foresail, plain);
    assert!(status.contains("Explain a URL"));

    let (alone, watched) = (alone.report(), watched.report());
    for row in ["Page loads", "Page waits", "Origin fetches"] {
        assert_eq!(alone.row(row)[0], watched.row(row)[0], "{row}");
    }
}

#[test]
fn ctrl_c_reports_what_there_is_so_far() {
    let mut demo = Demo::start("10m");
    let stderr = BufReader::new(demo.child.stderr.as_mut().unwrap());
    let mut lines = stderr.lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("page waits")));
    kill_process(Pid::from_child(&demo.child), Signal::INT).unwrap();

    let report = demo.report();
    assert!(report.0.contains("until stopped"), "{}", report.0);
    assert!(report.row("Page loads").iter().all(|loads| *loads > 0.0));
}

#[test]
fn a_bad_duration_is_wrong_usage() {
    for duration in ["soon", "0s", "2h"] {
        let output = command(duration).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains("--duration"));
    }
}
