//! Capacity from a backend's status page: scripted, and from the real Apache and PHP-FPM.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::harness::*;

const WARNING: &str = "cannot read the status page";
/// Where the estimate starts.
const HANDFUL: u32 = 4;

fn watching(backend: &str, status_url: &str) -> Proxy {
    let backend = format!("{{ url: '{backend}', status_url: '{status_url}' }}");
    Proxy::start(&format!("sites: [{{ backends: [{backend}] }}]"))
}

#[track_caller]
fn await_workers(proxy: &Proxy, workers: u32, idle: u32) {
    eventually(&format!("{idle} of {workers} workers are idle"), || {
        let gauges = ["backend_workers", "backend_idle_workers"];
        gauges.map(|gauge| proxy.metric(gauge)) == [workers, idle].map(f64::from)
    });
}

fn scoreboard(board: &str) -> Reply {
    Reply::file("text/plain", format!("Scoreboard: {board}\n"))
}

#[test]
fn workers_that_other_clients_keep_busy_are_not_spent_on_prefetches() {
    let origin = Origin::start();
    origin.serve("/status", scoreboard("WWWWWWWW"));
    origin.serve("/1", Reply::leading_to("/2"));
    let proxy = watching(&origin.to_string(), "/status?auto");
    await_workers(&proxy, 8, 1);
    proxy.get("/1");
    assert_eq!(origin.count("/2"), 0);
    origin.serve("/status", scoreboard("W___...."));
    await_workers(&proxy, 8, 8);
    proxy.request("/1").visitor(1).send();
    assert!(origin.last("/2").is_prefetch());
}

#[test]
fn a_page_that_is_down_or_unreadable_gets_one_warning_and_the_estimate_takes_over() {
    let (origin, mut status) = (Origin::start(), Origin::start());
    status.serve("/status", scoreboard("W________"));
    let proxy = watching(&origin.to_string(), &format!("{status}/status"));
    await_workers(&proxy, 9, 9);
    for reply in [Reply::page(noise(1000)), Reply::status(403)] {
        status.serve("/status", reply);
        let asked = status.count("/status");
        eventually("it is read again", || status.count("/status") > asked + 1);
        await_workers(&proxy, HANDFUL, HANDFUL);
    }
    status.serve("/status", scoreboard("W_"));
    await_workers(&proxy, 2, 2);
    status.stop();
    await_workers(&proxy, HANDFUL, HANDFUL);
    assert_eq!(proxy.get("/").status, 404);
    assert_eq!(proxy.process.log().matches(WARNING).count(), 1);
}

/// Real servers on one loopback port and in one folder, ended when dropped.
struct Servers {
    address: SocketAddr,
    children: Vec<Child>,
    home: TempDir,
}

impl Servers {
    fn new() -> Self {
        let home = TempDir::new().unwrap();
        // Under root, Apache's workers are another user.
        fs::set_permissions(&home, fs::Permissions::from_mode(0o755)).unwrap();
        let free = TcpListener::bind("127.0.0.1:0").unwrap();
        Self {
            address: free.local_addr().unwrap(),
            children: Vec::new(),
            home,
        }
    }

    /// The last of `flags` takes the configuration file, in which `@HOME@` and `@LISTEN@` are
    /// filled in.
    fn run(&mut self, program: &str, flags: &[&str], config: &str) {
        let file = self.home.path().join(format!("{program}.conf"));
        let config = (config.replace("@HOME@", self.home.path().to_str().unwrap()))
            .replace("@LISTEN@", &self.address.to_string());
        fs::write(&file, config).unwrap();
        let mut command = Command::new(Path::new("/usr/sbin").join(program));
        // Apache signals its whole process group when it stops.
        let child = command.args(flags).arg(file).process_group(0).spawn();
        self.children.push(child.expect(program));
    }

    fn once_up(self) -> Self {
        eventually("it listens", || TcpStream::connect(self.address).is_ok());
        self
    }

    fn proxy(&self, status_url: &str) -> Proxy {
        watching(&format!("http://{}", self.address), status_url)
    }

    fn apache(mpm: &str, limits: &str) -> Self {
        let mut servers = Self::new();
        let load =
            |name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n");
        let config = [mpm, "authz_core", "status"].map(load).concat()
            + "ServerRoot @HOME@\nServerName localhost\nListen @LISTEN@\nPidFile pid\n\
               DefaultRuntimeDir @HOME@\nErrorLog log\nDocumentRoot @HOME@\n\
               User nobody\nGroup nogroup\n\
               <Location /server-status>\nSetHandler server-status\n</Location>\n"
            + limits;
        servers.run("apache2", &["-DFOREGROUND", "-f"], &config);
        servers.once_up()
    }

    /// Behind nginx. `/hold` keeps its worker until [`Self::release`].
    fn php_fpm(manager: &str, children: u32) -> Self {
        let mut servers = Self::new();
        let script = "<?php while (!file_exists(__DIR__ . '/released')) usleep(20000);";
        fs::write(servers.home.path().join("hold"), script).unwrap();
        let pool = format!(
            "[global]\nerror_log = @HOME@/php.log\n[www]\nlisten = @HOME@/php.sock\n\
             pm = {manager}\npm.max_children = {children}\npm.status_path = /status\n\
             security.limit_extensions =\n"
        );
        servers.run("php-fpm8.2", &["-n", "-F", "-R", "-y"], &pool);
        let socket = servers.home.path().join("php.sock");
        eventually("PHP-FPM listens", || socket.exists());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path @HOME@/{name};"))
            .concat();
        let nginx = format!(
            "daemon off; master_process off; pid @HOME@/nginx.pid; events {{}}
             http {{ access_log off; {temporary} server {{ listen @LISTEN@; location / {{
               fastcgi_pass unix:@HOME@/php.sock;
               fastcgi_param REQUEST_METHOD $request_method; fastcgi_param QUERY_STRING $args;
               fastcgi_param SCRIPT_NAME $uri; fastcgi_param SCRIPT_FILENAME @HOME@$uri;
             }} }} }}"
        );
        servers.run("nginx", &["-e", "stderr", "-c"], &nginx);
        servers.once_up()
    }

    /// Another client of the backend.
    fn ask(&self, request: &str) -> Exchange {
        Exchange::raw(self.address, request)
    }

    fn release(&self) {
        fs::write(self.home.path().join("released"), "").unwrap();
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for child in &mut self.children {
            kill_process(Pid::from_child(child), Signal::TERM).ok();
            child.wait().ok();
        }
    }
}

const HOLD: &str = "GET /hold HTTP/1.0\r\n\r\n";

#[test]
#[ignore = "needs apache2"]
fn apache_gives_its_workers_started_or_not() {
    for (mpm, limits) in [
        ("mpm_prefork", "StartServers 2\nMinSpareServers 2\n"),
        ("mpm_worker", "StartServers 1\nThreadsPerChild 6\n"),
        ("mpm_event", "StartServers 1\nThreadsPerChild 6\n"),
    ] {
        let apache = Servers::apache(mpm, &format!("{limits}MaxRequestWorkers 12\n"));
        let proxy = apache.proxy("/server-status?auto");
        await_workers(&proxy, 12, 12);
        // A worker waits for each body, which never comes.
        let post = "POST /x HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\n\r\n";
        let others = [(); 3].map(|()| apache.ask(post));
        await_workers(&proxy, 12, 9);
        drop(others);
        await_workers(&proxy, 12, 12);
        assert!(!proxy.process.log().contains(WARNING), "{mpm}");
    }
}

#[test]
#[ignore = "needs php-fpm8.2 and nginx"]
fn a_static_php_fpm_pool_gives_its_workers_in_every_format() {
    let php = Servers::php_fpm("static", 7);
    let _others = [(); 2].map(|()| php.ask(HOLD));
    for page in ["/status", "/status?json", "/status?full"] {
        await_workers(&php.proxy(page), 7, 5);
    }
    php.release();
    await_workers(&php.proxy("/status"), 7, 7);
}

#[test]
#[ignore = "needs php-fpm8.2 and nginx"]
fn an_ondemand_php_fpm_pool_is_not_taken_for_full_and_shows_its_limit_once_reached() {
    let php = Servers::php_fpm("ondemand", 6);
    let proxy = php.proxy("/status");
    let first = php.ask(HOLD);
    await_workers(&proxy, HANDFUL, HANDFUL - 1);
    let held: Vec<_> = (0..6).map(|_| php.ask(HOLD)).chain([first]).collect();
    eventually("the pool is full", || {
        let log = fs::read_to_string(php.home.path().join("php.log"));
        log.unwrap().contains("max_children")
    });
    php.release();
    for mut exchange in held {
        assert_eq!(exchange.finish().status, 200);
    }
    await_workers(&proxy, 6, 6);
}
