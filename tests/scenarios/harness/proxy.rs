//! The real binary, in a directory of its own, ended when the scenario ends.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};

use regex::Regex;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::client::Request;
use super::metrics::Metrics;
use super::{Exchange, Protocol, Protocols, Response, eventually};

const FREE_PORT: &str = "127.0.0.1:0";

/// `foresail run`, whether or not it comes up.
pub struct Process {
    child: Child,
    home: TempDir,
    command: Command,
    /// The processes that have taken over from it, in order.
    successors: Vec<Pid>,
}

impl Process {
    pub fn run(flags: &[&str]) -> Self {
        Self::run_in(TempDir::new().unwrap(), flags)
    }

    fn run_in(home: TempDir, flags: &[&str]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
        command.arg("run").args(flags);
        Self::of_in(home, command)
    }

    /// For a command that goes on to run the proxy.
    pub fn of(command: Command) -> Self {
        Self::of_in(TempDir::new().unwrap(), command)
    }

    fn of_in(home: TempDir, mut command: Command) -> Self {
        command
            .current_dir(&home)
            .env("HOME", home.path())
            .env("XDG_STATE_HOME", home.path())
            .env_remove("RUST_LOG")
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        let child = spawn(&mut command, &home);
        Self {
            child,
            home,
            command,
            successors: Vec::new(),
        }
    }

    /// Waits until a new process has taken over. Signals then go to that one.
    pub fn upgrade(&mut self) {
        self.signal(Signal::USR2);
        let announcement = Regex::new(r"process (\d+) has taken over").unwrap();
        let mut id = None;
        eventually("a new process takes over", || {
            let log = self.log();
            let found = announcement.captures_iter(&log).nth(self.successors.len());
            id = found.and_then(|found| Pid::from_raw(found[1].parse().unwrap()));
            id.is_some()
        });
        self.successors.extend(id);
    }

    fn pid(&self) -> Pid {
        self.successors
            .last()
            .copied()
            .unwrap_or(Pid::from_child(&self.child))
    }

    /// Standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home.path().join("log")).unwrap()).into()
    }

    /// A file in its directory.
    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.home.path().join(name)
    }

    pub fn id(&self) -> u32 {
        self.pid().as_raw_pid() as u32
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    #[track_caller]
    pub fn exit_status(&mut self) -> ExitStatus {
        eventually("the proxy exits", || self.has_exited());
        self.child.wait().unwrap()
    }

    fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// The address on the first whole line of the log that has `label`.
    pub fn announced(&self, label: &str) -> Option<SocketAddr> {
        let log = self.log();
        let line = log.split_once(label)?.1.split_once('\n')?.0;
        line.split([' ', '/', ',']).next()?.parse().ok()
    }
}

/// Each run begins a new log.
fn spawn(command: &mut Command, home: &TempDir) -> Child {
    let log = File::create(home.path().join("log")).unwrap();
    command.stderr(log).spawn().unwrap()
}

impl Drop for Process {
    fn drop(&mut self) {
        self.successors
            .last()
            .map(|last| kill_process(*last, Signal::KILL));
        self.child.kill().ok();
        self.child.wait().ok();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("The proxy's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

/// A proxy that is up, on free ports.
pub struct Proxy {
    pub process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
}

impl Proxy {
    /// `listen`, `admin` and `threads` are added to `yaml` unless it has them.
    pub fn start(yaml: &str) -> Self {
        Self::once_up(Process::run_in(
            home_with(yaml),
            &["--config", "foresail.yaml"],
        ))
    }

    /// The same under a `wrapper`, which is given the proxy's command line and must become that process.
    pub fn start_under(wrapper: &[&str], yaml: &str) -> Self {
        let (home, mut command) = (home_with(yaml), Command::new(wrapper[0]));
        command
            .args(&wrapper[1..])
            .arg(env!("CARGO_BIN_EXE_foresail"));
        command.args(["run", "--config", "foresail.yaml"]);
        Self::once_up(Process::of_in(home, command))
    }

    pub fn with_flags(flags: &[&str]) -> Self {
        let ports = ["--listen", FREE_PORT, "--admin", FREE_PORT];
        Self::once_up(Process::run(&[flags, &ports].concat()))
    }

    fn once_up(mut process: Process) -> Self {
        let (address, admin) = Self::await_ports(&mut process);
        Self {
            process,
            address,
            admin,
        }
    }

    pub fn restart(&mut self) {
        self.restart_after(|| ());
    }

    /// Stops it, does something `meanwhile`, and starts it again in the same directory.
    pub fn restart_after(&mut self, meanwhile: impl FnOnce()) {
        self.run_again(Signal::TERM, meanwhile);
    }

    pub fn crash_and_restart(&mut self) {
        self.run_again(Signal::KILL, || ());
    }

    fn run_again(&mut self, signal: Signal, meanwhile: impl FnOnce()) {
        let process = &mut self.process;
        process.signal(signal);
        process.exit_status();
        assert!(!process.log().contains("panicked"));
        meanwhile();
        process.child = spawn(&mut process.command, &process.home);
        (self.address, self.admin) = Self::await_ports(process);
    }

    fn await_ports(process: &mut Process) -> (SocketAddr, SocketAddr) {
        eventually("the proxy is up", || {
            assert!(!process.has_exited(), "the proxy did not start");
            process.announced("admin on http://").is_some()
        });
        ["listening on http://", "admin on http://"]
            .map(|label| process.announced(label).unwrap())
            .into()
    }

    pub fn request(&self, target: &str) -> Request<'_> {
        Request::new(self, target)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.request(target).send()
    }

    #[track_caller]
    pub fn get_with(&self, target: &str, name: &str, value: &str) -> Response {
        self.request(target).header(name, value).send()
    }

    /// Has each of `visitors` go from one page to another.
    pub fn click(&self, from: &str, to: &str, visitors: impl IntoIterator<Item = usize>) {
        for visitor in visitors {
            self.request(from).visitor(visitor).send();
            self.request(to).visitor(visitor).coming_from(from).send();
        }
    }

    pub fn admin(&self, target: &str) -> Response {
        let request = format!("GET {target} HTTP/1.1\r\nhost: {}\r\n\r\n", self.admin);
        Exchange::raw(self.admin, request).finish()
    }

    pub fn admin_post(&self, target: &str, body: &str) -> Response {
        let head = format!(
            "POST {target} HTTP/1.1\r\nhost: {}\r\ncontent-length: {}",
            self.admin,
            body.len()
        );
        Exchange::raw(self.admin, format!("{head}\r\n\r\n{body}")).finish()
    }

    /// Runs a command against its admin port: the output, or the exit code and the error.
    pub fn command(&self, name: &str, flags: &[&str]) -> Result<String, (i32, String)> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
        let output = command
            .args([name, "--admin", &self.admin.to_string()])
            .args(flags)
            .output()
            .unwrap();
        match output.status.code().unwrap() {
            0 => Ok(String::from_utf8(output.stdout).unwrap()),
            code => Err((code, String::from_utf8(output.stderr).unwrap())),
        }
    }

    /// Rewrites its file, as [`Self::start`] wrote it.
    pub fn configure(&self, yaml: &str) {
        fs::write(self.process.path("foresail.yaml"), completed(yaml)).unwrap();
    }

    pub fn metrics(&self) -> Metrics {
        Metrics(self.admin("/metrics").text())
    }

    /// See [`Metrics::sum`].
    #[track_caller]
    pub fn metric(&self, selector: &str) -> f64 {
        self.metrics().sum(selector)
    }

    /// Waits until no request, observation or prefetch is left.
    #[track_caller]
    pub fn settle(&self) {
        self.settle_at(0, 0);
    }

    /// The same, but for the requests and prefetches that the scenario holds up.
    #[track_caller]
    pub fn settle_at(&self, requests: u32, prefetches: u32) {
        let expected = [requests, 0, prefetches].map(f64::from);
        let settled = || {
            let metrics = self.metrics();
            let gauges = [
                "requests_in_flight",
                "learner_backlog",
                "prefetches_in_flight",
            ];
            gauges.map(|gauge| metrics.sum(gauge)) == expected
        };
        // Twice, since work can pass from one gauge to another during a scrape.
        eventually("the proxy settles", || settled() && settled());
    }
}

/// It knows the forms `backends: ['URL']` and `url: 'URL'`.
fn with_http2_backends(yaml: &str) -> String {
    let short = Regex::new(r"backends: \[('[^']*')\]").unwrap();
    let long = short.replace_all(yaml, "backends: [{ url: $1 }]");
    assert!(long.contains("url: '"), "no backend in {yaml}");
    long.replace("url: '", "http2: true, url: '")
}

fn home_with(yaml: &str) -> TempDir {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("foresail.yaml"), completed(yaml)).unwrap();
    home
}

fn completed(yaml: &str) -> String {
    let mut yaml = match Protocols::current().backend {
        Protocol::Http1 => yaml.to_owned(),
        Protocol::Http2 => with_http2_backends(yaml),
    };
    for (key, value) in [
        ("listen:", format!("['{FREE_PORT}']")),
        ("admin:", format!("{{ listen: '{FREE_PORT}' }}")),
        ("threads:", "2".into()),
    ] {
        if !yaml.lines().any(|line| line.starts_with(key)) {
            yaml += &format!("\n{key} {value}");
        }
    }
    yaml
}
