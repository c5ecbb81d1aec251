//! A real `redis-server` on a free port, and a TCP proxy to it that can be cut.

use std::fmt;
use std::fs::{self, File};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use redis::FromRedisValue;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::harness::eventually;

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

/// Displays as its URL.
pub struct Redis {
    pub port: u16,
    child: Child,
    home: TempDir,
    is_sentinel: bool,
}

impl Redis {
    pub fn start() -> Self {
        Self::with(|_| String::new())
    }

    /// `lines` gives more of its configuration for a port. It is asked again if that proves taken.
    pub fn with(lines: impl Fn(u16) -> String) -> Self {
        let attempt = |_| {
            let (home, port) = (TempDir::new().unwrap(), free_port());
            let config = format!("bind 127.0.0.1\nport {port}\n{}", lines(port));
            let is_sentinel = config.contains("sentinel monitor");
            let own = if is_sentinel {
                ""
            } else {
                "\nsave \"\"\nrepl-diskless-sync-delay 0"
            };
            fs::write(home.path().join("redis.conf"), config + own).unwrap();
            Some(Self {
                port,
                child: run(&home, is_sentinel)?,
                home,
                is_sentinel,
            })
        };
        (0..10)
            .find_map(attempt)
            .expect("redis-server does not start")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn kill(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }

    /// With whatever `SAVE` last wrote.
    pub fn restart(&mut self) {
        self.kill();
        eventually("Redis restarts", || {
            run(&self.home, self.is_sentinel)
                .map(|child| self.child = child)
                .is_some()
        });
    }

    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, words: &[&str]) -> T {
        redis::cmd(words[0])
            .arg(&words[1..])
            .query(&mut self.connection())
            .unwrap()
    }

    pub fn connection(&self) -> redis::Connection {
        redis::Client::open(self.to_string())
            .unwrap()
            .get_connection()
            .unwrap()
    }

    pub fn keys(&self, kind: &str) -> Vec<String> {
        self.ask(&["KEYS", &format!("foresail:{kind}:*")])
    }

    /// How often a command has been run, by scripts too.
    pub fn calls(&self, command: &str) -> u64 {
        let stats: String = self.ask(&["INFO", "commandstats"]);
        let calls = stats.split_once(&format!("cmdstat_{command}:calls="));
        calls.map_or(0, |(_, rest)| {
            rest.split(',').next().unwrap().parse().unwrap()
        })
    }
}

fn run(home: &TempDir, is_sentinel: bool) -> Option<Child> {
    let log = home.path().join("log");
    let mut command = Command::new("redis-server");
    command
        .arg("redis.conf")
        .args(is_sentinel.then_some("--sentinel"));
    let mut child = command
        .current_dir(home)
        .stdout(File::create(&log).unwrap())
        .spawn()
        .unwrap();
    eventually("Redis is up, or has given up", || {
        let log = fs::read_to_string(&log).unwrap();
        log.contains("Ready to accept")
            || log.contains("+monitor")
            || child.try_wait().unwrap().is_some()
    });
    child.try_wait().unwrap().is_none().then_some(child)
}

impl fmt::Display for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "redis://127.0.0.1:{}", self.port)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

#[derive(Default)]
struct Traffic {
    is_cut: bool,
    /// The pause before each piece of 16 KiB, in either direction.
    pause: Duration,
    /// Whether a connection stops at a whole piece of 16 KiB, which only a large value fills.
    holds_large: bool,
    /// How many connections have stopped for that reason.
    held: usize,
    connections: Vec<TcpStream>,
    sent: Vec<u8>,
}

/// Passes connections on to Redis, and keeps all that is sent there.
pub struct TcpProxy {
    pub url: String,
    traffic: Arc<Mutex<Traffic>>,
}

impl TcpProxy {
    pub fn to(redis: &Redis) -> Self {
        let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), redis.port);
        let tcp = Self {
            url: format!("redis://{}", listener.local_addr().unwrap()),
            traffic: Arc::default(),
        };
        let traffic = Arc::downgrade(&tcp.traffic);
        thread::spawn(move || {
            for node in listener.incoming().flatten() {
                let Some(traffic) = traffic.upgrade() else {
                    return;
                };
                let mut state = traffic.lock();
                let Some(redis) = TcpStream::connect(("127.0.0.1", port))
                    .ok()
                    .filter(|_| !state.is_cut)
                else {
                    continue;
                };
                for (from, to, is_kept) in [(&node, &redis, true), (&redis, &node, false)] {
                    state.connections.push(from.try_clone().unwrap());
                    let ends = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let traffic = Arc::clone(&traffic);
                    thread::spawn(move || carry(ends, &traffic, is_kept));
                }
            }
        });
        tcp
    }

    pub fn set_cut(&self, is_cut: bool) {
        let mut traffic = self.traffic.lock();
        traffic.is_cut = is_cut;
        for connection in traffic.connections.drain(..) {
            connection.shutdown(Shutdown::Both).ok();
        }
    }

    pub fn slow_down(&self, pause: Duration) {
        self.traffic.lock().pause = pause;
    }

    /// Runs `meanwhile` with the large values that `begin` sets in motion stuck on their way.
    pub fn holding_large<T>(&self, begin: impl FnOnce() -> T, meanwhile: impl FnOnce()) -> T {
        self.traffic.lock().holds_large = true;
        let begun = begin();
        eventually("a large value is held", || self.traffic.lock().held > 0);
        meanwhile();
        let mut traffic = self.traffic.lock();
        (traffic.holds_large, traffic.held) = (false, 0);
        begun
    }

    pub fn has_carried(&self, bytes: impl AsRef<[u8]>) -> bool {
        self.traffic
            .lock()
            .sent
            .windows(bytes.as_ref().len())
            .any(|window| window == bytes.as_ref())
    }
}

fn carry((mut from, mut to): (TcpStream, TcpStream), traffic: &Mutex<Traffic>, is_kept: bool) {
    use std::io::{Read, Write};
    let mut buffer = [0; 16 << 10];
    to.set_nodelay(true).ok();
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if is_kept {
            traffic.lock().sent.extend(&buffer[..length]);
        }
        if length == buffer.len() {
            let mut state = traffic.lock();
            state.held += usize::from(state.holds_large);
            drop(state);
            eventually("large values may pass", || !traffic.lock().holds_large);
        }
        let pause = traffic.lock().pause;
        thread::sleep(pause);
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both).ok();
}
