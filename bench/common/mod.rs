//! A proxy as a process of its own, on loopback, with nothing kept from an earlier run.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tempfile::TempDir;

const START_TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub enum Kind {
    /// Foresail with prefetching off.
    Plain,
    /// Foresail with default settings.
    Foresail,
    Nginx,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "Plain cache",
            Self::Foresail => "Foresail",
            Self::Nginx => "nginx",
        }
    }
}

/// Runs until dropped.
pub struct Proxy {
    pub address: SocketAddr,
    _process: Process,
    _home: TempDir,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if the process has already ended.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Proxy {
    pub async fn start(kind: Kind, origin: SocketAddr) -> anyhow::Result<Self> {
        match kind {
            Kind::Plain => {
                let site = format!("backends: ['http://{origin}'], prefetch: {{ enabled: false }}");
                Self::configured(&format!("sites: [{{ {site} }}]")).await
            }
            Kind::Foresail => {
                let home = TempDir::new()?;
                Self::launch(foresail(home.path(), origin), home, None).await
            }
            Kind::Nginx => {
                let config = include_str!("nginx.conf").replace("@ORIGIN@", &origin.to_string());
                Self::nginx(&config).await
            }
        }
    }

    /// Foresail, with `listen` and `admin` added to `yaml`.
    pub async fn configured(yaml: &str) -> anyhow::Result<Self> {
        let home = TempDir::new()?;
        let path = home.path().join("foresail.yaml");
        let ports = "listen: ['127.0.0.1:0']\nadmin: { listen: '127.0.0.1:0' }";
        fs::write(&path, format!("{ports}\n{yaml}\n"))?;
        let mut command = run(home.path());
        command.arg("--config").arg(path);
        Self::launch(command, home, None).await
    }

    /// nginx, with `@LISTEN@` in `config` filled in.
    pub async fn nginx(config: &str) -> anyhow::Result<Self> {
        let home = TempDir::new()?;
        // nginx cannot be given port 0.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let config = config.replace("@LISTEN@", &address.to_string());
        fs::write(home.path().join("nginx.conf"), config)?;
        let mut command = Command::new("nginx");
        command.arg("-p").arg(home.path());
        command.args(["-c", "nginx.conf", "-e", "stderr"]);
        Self::launch(command, home, Some(address)).await
    }

    async fn launch(
        mut command: Command,
        home: TempDir,
        address: Option<SocketAddr>,
    ) -> anyhow::Result<Self> {
        let log_path = home.path().join("log");
        let child = command
            .stdin(Stdio::null())
            .stderr(File::create(&log_path)?)
            .spawn()
            .with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let mut process = Process(child);

        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let log = fs::read_to_string(&log_path)?;
            ensure!(
                process.0.try_wait()?.is_none() && Instant::now() < deadline,
                "{} did not start:\n{log}",
                command.get_program().display()
            );
            if let Some(address) = address.or_else(|| logged_address(&log))
                && TcpStream::connect(address).is_ok()
            {
                return Ok(Self {
                    address,
                    _process: process,
                    _home: home,
                });
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

fn logged_address(log: &str) -> Option<SocketAddr> {
    let (_, rest) = log.split_once("listening on http://")?;
    let (address, _) = rest.split_once(char::is_whitespace)?;
    address.parse().ok()
}

fn run(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
    command
        .arg("run")
        .env("HOME", home)
        .env("XDG_STATE_HOME", home)
        .env_remove("FORESAIL_LOG");
    command
}

fn foresail(home: &Path, origin: SocketAddr) -> Command {
    let mut command = run(home);
    command.args(["--origin", &format!("http://{origin}")]);
    command.args(["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]);
    command
}
