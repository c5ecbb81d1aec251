//! The files in `grafana/`, against a real Prometheus that scrapes the demo and a proxy that warms.
#![cfg(test)]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("grafana")
        .join(name)
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Tries until `attempt` succeeds, and fails with its last complaint.
fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(complaint) => assert!(Instant::now() < deadline, "{complaint}"),
        }
        thread::sleep(Duration::from_millis(250));
    }
}

/// The demo, the address of its admin port, and the address of its plain cache.
fn demo(home: &Path) -> (Running, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
    command
        .args(["demo", "--duration", "10m"])
        .env("HOME", home);
    let mut demo = Running(
        command
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let mut lines = BufReader::new(demo.0.stdout.as_mut().unwrap())
        .lines()
        .map(Result::unwrap);
    let [plain, admin] = ["Plain cache", "Status page"].map(|label| {
        let address = lines.find_map(|line| {
            let url = line.split_once(label)?.1.trim();
            Some(url.strip_prefix("http://")?.strip_suffix('/')?.to_owned())
        });
        address.unwrap()
    });
    (demo, admin, plain)
}

/// The address that follows `label` in a log, once it is there.
fn announced(log: &Path, label: &str) -> String {
    eventually(|| {
        let log = fs::read_to_string(log).unwrap();
        let line = log
            .split_once(label)
            .and_then(|(_, rest)| rest.split_once('\n'));
        let address = line.and_then(|(line, _)| line.split([' ', '/', ',']).next());
        address.map(str::to_owned).ok_or(log.clone())
    })
}

/// A proxy that warms the site at `origin`, and the address of its admin port.
fn warmer(home: &Path, origin: &str) -> (Running, String) {
    let log = home.join("warmer.log");
    // The site stands in for an ACME authority too. It is none, so the host gets no certificate.
    let config = format!(
        "listen: ['127.0.0.1:0', {{ address: '127.0.0.1:0', acme: true }}]\nadmin: {{ listen: '127.0.0.1:0' }}\n\
         acme: {{ directory: 'https://{origin}/' }}\n\
         sites: [{{ hosts: site.test, backends: 'http://{origin}', warm: {{ enabled: true }} }}]"
    );
    fs::write(home.join("warmer.yaml"), config).unwrap();
    let child = Command::new(env!("CARGO_BIN_EXE_foresail"))
        .args(["run", "--config"])
        .arg(home.join("warmer.yaml"))
        .env("HOME", home)
        .env("XDG_STATE_HOME", home)
        .env_remove("RUST_LOG")
        .stderr(File::create(&log).unwrap())
        .spawn();
    (Running(child.unwrap()), announced(&log, "admin on http://"))
}

/// Prometheus with the shipped configuration, but scraping `targets` every second; and its address.
fn prometheus(folder: &Path, targets: &[&str]) -> (Running, String) {
    let config = fs::read_to_string(shipped("prometheus/prometheus.yml")).unwrap();
    let config = config
        .replace(
            "\"127.0.0.1:9780\"",
            &format!("\"{}\"", targets.join("\", \"")),
        )
        .replace("15s", "1s");
    fs::write(folder.join("prometheus.yml"), config).unwrap();
    fs::copy(shipped("prometheus/alerts.yml"), folder.join("alerts.yml")).unwrap();
    let log = folder.join("log");
    let child = Command::new("prometheus")
        .args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            "--web.listen-address=127.0.0.1:0",
        ])
        .current_dir(folder)
        .stderr(File::create(&log).unwrap())
        .spawn();
    let running = Running(child.unwrap());
    (running, announced(&log, "\"Listening on\" address="))
}

fn get(address: &str, target: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let request = format!("GET {target} HTTP/1.0\r\nHost: {address}\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response.split_once("\r\n\r\n").unwrap().1.to_owned()
}

/// Succeeds if `query` gives a number, on a series with every label that `legend` shows.
fn has_data(prometheus: &str, query: &str, legend: &str) -> Result<(), String> {
    let escaped: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let body = get(prometheus, &format!("/api/v1/query?query={escaped}"));
    let answer: Value = serde_json::from_str(&body).unwrap_or_default();
    let labels = || legend.split("{{").filter_map(|part| part.split_once("}}"));
    let mut series = answer["data"]["result"].as_array().into_iter().flatten();
    let found = series.any(|series| {
        let value: f64 = series["value"][1].as_str().unwrap().parse().unwrap();
        value.is_finite() && labels().all(|(label, _)| series["metric"][label].is_string())
    });
    found.then_some(()).ok_or(format!("{query} gave {body}"))
}

fn promtool(args: &[&str], input: &str) {
    let mut child = Command::new("promtool")
        .args(args)
        .current_dir(shipped("prometheus"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
#[ignore = "needs prometheus"]
fn every_panel_has_data_from_the_demo_and_a_warmer() {
    let folder = tempfile::tempdir().unwrap();
    let (_demo, admin, site) = demo(folder.path());
    let (_warmer, warmer) = warmer(folder.path(), &site);
    let (_prometheus, address) = prometheus(folder.path(), &[&admin, &warmer]);
    let fill = |query: &Value| {
        let query = query.as_str().unwrap();
        let query = query.replace("$instance", ".+").replace("$site", ".+");
        query
            .replace("$__rate_interval", "1m")
            .replace("$__range", "1h")
    };
    let dashboard: Value =
        serde_json::from_slice(&fs::read(shipped("foresail.json")).unwrap()).unwrap();

    for variable in dashboard["templating"]["list"].as_array().unwrap() {
        if variable["type"] == "query" {
            let query = fill(&variable["query"]);
            let arguments = query
                .strip_prefix("label_values(")
                .unwrap()
                .strip_suffix(')');
            let (series, label) = arguments.unwrap().rsplit_once(", ").unwrap();
            eventually(|| has_data(&address, series, &["{{", label, "}}"].concat()));
        }
    }
    let panels = dashboard["panels"].as_array().unwrap();
    for panel in panels.iter().filter(|panel| panel["type"] != "row") {
        let targets = panel["targets"].as_array().unwrap();
        assert!(!targets.is_empty(), "{panel}");
        for target in targets {
            let legend = target["legendFormat"].as_str().unwrap();
            eventually(|| has_data(&address, &fill(&target["expr"]), legend));
        }
    }
}

#[test]
#[ignore = "needs prometheus"]
fn promtool_accepts_the_metrics_and_the_alerts_name_only_those() {
    let home = tempfile::tempdir().unwrap();
    let (_demo, _, site) = demo(home.path());
    let (_warmer, admin) = warmer(home.path(), &site);
    let metrics = get(&admin, "/metrics");
    promtool(&["check", "metrics"], &metrics);

    let alerts = fs::read_to_string(shipped("prometheus/alerts.yml")).unwrap();
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("foresail_")) {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
    }
}

#[test]
#[ignore = "needs prometheus"]
fn the_scrape_configuration_is_valid_and_every_alert_passes_its_tests() {
    promtool(&["check", "config", "prometheus.yml"], "");
    promtool(&["test", "rules", "alerts.test.yml"], "");

    let [alerts, tests] = ["prometheus/alerts.yml", "prometheus/alerts.test.yml"]
        .map(|name| fs::read_to_string(shipped(name)).unwrap());
    for (_, name) in alerts
        .lines()
        .filter_map(|line| line.split_once("- alert: "))
    {
        assert!(tests.contains(&format!("alertname: {name}\n")), "{name}");
    }
}

/// The first query of the panel with this title, for every node and site.
fn query(title: &str) -> String {
    let dashboard: Value =
        serde_json::from_slice(&fs::read(shipped("foresail.json")).unwrap()).unwrap();
    let mut panels = dashboard["panels"].as_array().unwrap().iter();
    let panel = panels.find(|panel| panel["title"] == title).unwrap();
    let query = panel["targets"][0]["expr"].as_str().unwrap();
    let query = query.replace("$instance", ".*").replace("$site", ".*");
    (query.replace("$__rate_interval", "5m")).replace("$__range", "5m")
}

/// Has `promtool` check that each query gives its value, on series with a sample each minute.
fn check_figures(input: Vec<Value>, tests: Vec<(String, f64)>) {
    let folder = tempfile::tempdir().unwrap();
    let test = |(query, value)| json!({ "expr": query, "eval_time": "8m", "exp_samples": [{ "labels": "{}", "value": value }] });
    let tests: Vec<_> = tests.into_iter().map(test).collect();
    let file = folder.path().join("panels.yml");
    let tests = json!({ "tests": [{ "interval": "1m", "input_series": input, "promql_expr_test": tests }] });
    fs::write(&file, tests.to_string()).unwrap();
    promtool(&["test", "rules", file.to_str().unwrap()], "");
}

#[test]
#[ignore = "needs prometheus"]
fn panels_give_true_figures_for_a_fleet_and_a_steady_backend() {
    let folder = tempfile::tempdir().unwrap();
    let mut input = Vec::new();
    let mut add =
        |series: String, values: &str| input.push(json!({ "series": series, "values": values }));
    // Three nodes share 100 tokens, and two that are in no fleet have 100 each.
    for (node, in_fleet) in ["1x9", "1x9", "1x9", "0x9", "0x9"].into_iter().enumerate() {
        add(
            format!("foresail_budget_tokens{{instance='{node}', site='a'}}"),
            "100x9",
        );
        add(
            format!("foresail_fleet_configured{{instance='{node}'}}"),
            in_fleet,
        );
    }
    let (_demo, admin, _) = demo(folder.path());
    let metrics = get(&admin, "/metrics");
    let bounds = metrics
        .lines()
        .filter(|line| line.starts_with("foresail_backend_duration_seconds_bucket"));
    let bounds: BTreeSet<_> = bounds
        .filter_map(|line| line.split("le=\"").nth(1)?.split('"').next())
        .collect();
    let latencies = [0.03, 0.11, 0.6, 1.1, 2.6, 11.0, 31.0];
    let mut tests = vec![(query("Budget and queue"), 300.0)];
    for latency in latencies {
        for bound in &bounds {
            let is_within = latency <= bound.parse().unwrap();
            let labels = format!("site='a', backend='{latency}', le='{bound}'");
            let series = format!("foresail_backend_duration_seconds_bucket{{{labels}}}");
            add(series, if is_within { "0+60x9" } else { "0x9" });
        }
        let p95 = query("Backend latency, p95")
            .replace("site=~", &format!("backend='{latency}', site=~"));
        tests.push((
            format!("count({p95} < {latency} * 1.5 > {latency} / 1.5)"),
            1.0,
        ));
    }
    check_figures(input, tests);
}

#[test]
#[ignore = "needs prometheus"]
fn the_top_panels_go_by_pages_and_keep_warming_apart_from_origin_load() {
    let each_node = [
        ("plain_waits_total", "kind='page'", "0+240x9"),
        ("plain_waits_total", "kind='asset'", "0+240x9"),
        ("waits_total", "kind='page'", "0+60x9"),
        ("waits_total", "kind='asset'", "0+240x9"),
        ("answers_total", "kind='page'", "0+480x9"),
        ("answers_total", "kind='asset'", "0+960x9"),
        ("stale_answers_total", "kind='page'", "0+60x9"),
        ("origin_fetches_total", "cause='visitor'", "0+300x9"),
        ("origin_fetches_total", "cause='prefetch'", "0+420x9"),
        ("origin_fetches_total", "cause='warm'", "0+6000x9"),
        ("warm_seconds_total", "", "0+7.5x9"),
        ("warm_budget_workers", "", "0.25x9"),
        ("warm_known_pages", "", "1000x9"),
        ("warm_fresh_pages", "", "500x9"),
        ("sitemap_problems", "", "1x9"),
    ];
    let input = ["one", "two"].into_iter().flat_map(|node| {
        each_node.map(|(name, labels, values)| {
            let series = format!("foresail_{name}{{instance='{node}', site='a', {labels}}}");
            json!({ "series": series, "values": values })
        })
    });
    let figures = [
        ("Page waits removed", 0.75),
        ("Fresh pages", 0.5),
        ("Warming's cost, in workers", 0.25),
        ("Stale page views", 0.125),
        ("Sitemap problems", 1.0),
        ("All waits removed", 0.375),
        ("Origin load, without warming", 1.5),
        ("Known and fresh pages", 1000.0),
    ];
    let tests = figures.map(|(title, value)| (query(title), value));
    check_figures(input.collect(), tests.into());
}
