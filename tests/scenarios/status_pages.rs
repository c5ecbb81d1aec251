//! Capacity from a backend's status page: scripted, and from the real Apache and PHP-FPM.

use std::fs;
use std::io::{BufRead, BufReader, Write};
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
fn a_page_that_has_never_been_read_gets_one_warning_and_the_estimate_stands_in() {
    let (origin, status) = (Origin::start(), Origin::start());
    let proxy = watching(&origin.to_string(), &format!("{status}/status"));
    for reply in [Reply::page(noise(1000)), Reply::status(502)] {
        status.serve("/status", reply);
        let asked = status.count("/status");
        eventually("it is read again", || status.count("/status") > asked + 1);
        await_workers(&proxy, HANDFUL, HANDFUL);
    }
    assert_eq!(proxy.process.log().matches(WARNING).count(), 1);
}

#[test]
fn the_last_count_holds_and_no_answer_means_no_idle_worker() {
    let (origin, mut status) = (Origin::start(), Origin::start());
    status.serve("/status", scoreboard("WW_______"));
    let proxy = watching(&origin.to_string(), &format!("{status}/status"));
    await_workers(&proxy, 9, 8);
    for (reply, idle) in [
        (Reply::status(502), 0),
        (Reply::status(403), 9),
        (scoreboard("W").held_by(&Gate::default()), 0),
        (scoreboard("WW_______"), 8),
    ] {
        status.serve("/status", reply);
        await_workers(&proxy, 9, idle);
    }
    status.stop();
    await_workers(&proxy, 9, 0);
    assert_eq!(proxy.get("/").status, 404);
}

#[test]
fn a_reload_keeps_the_count_unless_the_backend_or_its_page_changes() {
    for (has_moved, page, workers, idle) in [
        (false, "status", 9, 0),
        (false, "other", HANDFUL, HANDFUL),
        (true, "status", HANDFUL, HANDFUL),
    ] {
        let (origin, other, status) = (Origin::start(), Origin::start(), Origin::start());
        status.serve("/status", scoreboard("WW_______"));
        let proxy = watching(&origin.to_string(), &format!("{status}/status"));
        await_workers(&proxy, 9, 8);
        status.serve("/status", Reply::status(502));
        await_workers(&proxy, 9, 0);
        let url = if has_moved { &other } else { &origin };
        proxy.configure(&format!(
            "sites: [{{ slow_start: 7s, backends: [{{ url: '{url}', status_url: '{status}/{page}' }}] }}]"
        ));
        assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
        let asked = status.count("/*");
        eventually("it is read again", || status.count("/*") > asked + 1);
        await_workers(&proxy, workers, idle);
    }
}

#[test]
fn the_page_and_the_health_check_are_asked_for_on_origin_host() {
    for is_on_default_host in [false, true] {
        let origin = Origin::start();
        origin.route("/status", move |request| {
            if (request.header("host") == "app.internal") == is_on_default_host {
                Reply::status(404)
            } else {
                scoreboard("W________")
            }
        });
        origin.serve("/health", Reply::status(204));
        let proxy = Proxy::start(&format!(
            "sites: [{{ hosts: {HOST}, origin_host: app.internal, health_check: {{ path: /health }}, \
               backends: [{{ url: '{origin}', status_url: /status }}] }}]"
        ));
        await_workers(&proxy, 9, 9);
        assert_eq!(origin.last("/health").header("host"), "app.internal");
        assert!(!proxy.process.log().contains(WARNING));
    }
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
        let config = [mpm, "authz_core", "status", "proxy", "proxy_http"]
            .map(load)
            .concat()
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
        Self::php_fpm_with(manager, children, "")
    }

    /// `directives` are added to nginx's location.
    fn php_fpm_with(manager: &str, children: u32, directives: &str) -> Self {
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
             http {{ access_log off; {temporary}
               upstream php {{ server unix:@HOME@/php.sock; keepalive 2; }}
               server {{ listen @LISTEN@; location / {{ fastcgi_pass php; {directives}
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

#[test]
#[ignore = "needs apache2"]
fn an_apache_too_busy_for_its_status_page_keeps_its_limit() {
    let (application, gate) = (Origin::start(), Gate::default());
    application.serve("/*", Reply::page("").held_by(&gate));
    let limits = format!(
        "StartServers 16\nMaxSpareServers 16\nMaxRequestWorkers 16\nProxyPass /app/ {application}/\n"
    );
    let apache = Servers::apache("mpm_prefork", &limits);
    let proxy = apache.proxy("/server-status?auto");
    await_workers(&proxy, 16, 16);
    let visit = |page| proxy.request(&format!("/app/{page}")).open();
    let visitors: Vec<_> = (0..32).map(visit).collect();
    eventually("the page goes unanswered", || {
        proxy.process.log().contains(WARNING)
    });
    await_workers(&proxy, 16, 0);
    assert_eq!(proxy.metric("visitors_queued"), 16.0);
    gate.open();
    for mut visitor in visitors {
        assert_eq!(visitor.finish().status, 200);
    }
    await_workers(&proxy, 16, 16);
}

/// Apache's prefork has no worker for a further connection, and would leave its request waiting.
#[test]
fn a_worker_passes_to_the_next_visitor_together_with_its_connection() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let backend = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        // A second connection stalls while the first is open. Pingora's pool now and then closes one
        // that it is just handing over, and opens another in its place.
        for stream in listener.incoming().flatten().take(200) {
            let ends = BufReader::new(&stream).lines().map_while(Result::ok);
            for _ in ends.filter(String::is_empty) {
                let response = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";
                (&stream).write_all(response).unwrap();
            }
        }
    });
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: [{{ url: 'http://{backend}', workers: 1 }}], prefetch: {{ enabled: false }} }}]"
    ));
    for cookie in ["_ga=1", "sid=A"] {
        let visit = |page| {
            proxy
                .request(&format!("/{page}"))
                .header("cookie", cookie)
                .open()
        };
        for mut visitor in (0..100).map(visit).collect::<Vec<_>>() {
            assert_eq!(visitor.finish().text(), "ok");
        }
    }
}

#[test]
#[ignore = "needs php-fpm8.2 and nginx"]
fn kept_fastcgi_connections_do_not_add_to_a_pool() {
    for (manager, expected) in [("static", 5), ("ondemand", HANDFUL)] {
        let php = Servers::php_fpm_with(manager, 5, "fastcgi_keep_conn on;");
        php.release();
        for page in ["/status", "/status?json"] {
            for _ in 0..100 {
                assert_eq!(php.ask(HOLD).finish().status, 200);
            }
            let proxy = php.proxy(page);
            let age = || {
                // nginx answers with an error if PHP-FPM closes a kept connection just as it is used.
                let mut page = serde_json::Value::Null;
                eventually("the status page is served", || {
                    let answer = php.ask("GET /status?json HTTP/1.0\r\n\r\n").finish();
                    page = serde_json::from_str(&answer.text()).unwrap_or_default();
                    answer.status == 200
                });
                assert!(page["max active processes"].as_u64().unwrap() > 5);
                page["start since"].as_u64().unwrap()
            };
            // These requests keep the totals inflated while the proxy reads the page a few times.
            let start = age();
            eventually("it has been read", || {
                assert!(proxy.metric("backend_workers") <= f64::from(expected));
                age() > start + 2
            });
            await_workers(&proxy, expected, expected);
        }
    }
}
