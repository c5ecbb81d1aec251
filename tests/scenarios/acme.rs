//! Certificates from an ACME authority. Every proxy here names a directory on loopback.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

struct Site {
    proxy: Proxy,
    directory: SocketAddr,
    /// It signs the certificate of Pebble's own HTTPS.
    authority: Authority,
    _origin: Origin,
}

/// Pebble, and a DNS server that gives 127.0.0.1 for every name.
struct Pebble([Program; 2]);

impl Site {
    /// Its authority is not running yet, so its first attempts fail.
    fn start(acme: &str) -> Self {
        let (origin, authority, directory) =
            (Origin::start(), Authority::generate(), free_address());
        origin.serve("/*", Reply::page("page"));
        let proxy = Proxy::start(&format!(
            "listen: ['127.0.0.1:0', {{ address: '127.0.0.1:0', acme: true }}]\nstate_dir: state\n\
             acme: {{ email: ops@example.com, directory: 'https://{directory}/dir', ca_file: '{}', {acme} }}\n\
             sites: [{{ hosts: [a.test, b.test, '*.c.test'], backends: '{origin}', redirect_to_https: true }}]",
            authority.file.display()
        ));
        eventually("both hosts have failed", || {
            proxy.metric("certificate_failing") == 2.0
        });
        Self {
            proxy,
            directory,
            authority,
            _origin: origin,
        }
    }

    fn https(&self) -> SocketAddr {
        self.proxy
            .process
            .announced("listening on https://")
            .unwrap()
    }

    fn root(&self) -> PathBuf {
        self.proxy.process.path("root.pem")
    }

    /// Pebble makes its checks on the given ports, and issues certificates that last for `seconds`.
    fn start_pebble(&self, http_port: u16, tls_port: u16, seconds: u32) -> Pebble {
        let ([dns, dns_management, management], identity) = (
            [0; 3].map(|_| free_address()),
            self.authority.issue(&["127.0.0.1"]),
        );
        let config = json!({ "pebble": {
            "listenAddress": self.directory, "managementListenAddress": management,
            "certificate": identity.cert, "privateKey": identity.key,
            "httpPort": http_port, "tlsPort": tls_port, "certificateValidityPeriod": seconds,
        } });
        let file = self.proxy.process.path("pebble.json");
        fs::write(&file, config.to_string()).unwrap();
        let mut names = Command::new("pebble-challtestsrv");
        names.args([
            "-http01=",
            "-https01=",
            "-tlsalpn01=",
            "-defaultIPv6=",
            &format!("-dns01={dns}"),
            &format!("-management={dns_management}"),
        ]);
        let mut pebble = Command::new("pebble");
        pebble
            .arg("-config")
            .arg(file)
            .arg(format!("-dnsserver={dns}"))
            .stderr(Stdio::null());
        pebble.envs([
            ("PEBBLE_VA_NOSLEEP", "1"),
            ("PEBBLE_WFE_NONCEREJECT", "0"),
            ("PEBBLE_AUTHZREUSE", "0"),
        ]);
        let programs = [
            Program::start(&mut names, dns),
            Program::start(&mut pebble, self.directory),
        ];
        eventually("Pebble gives its root", || {
            let root = get_securely(
                management,
                &self.authority.file,
                "https://127.0.0.1/roots/0",
                &[],
            );
            root.is_ok_and(|(_, pem, _)| fs::write(self.root(), pem).is_ok())
        });
        self.proxy.process.signal(Signal::HUP);
        Pebble(programs)
    }

    /// The certificate with which a host is served, if that is valid.
    fn certificate(&self, host: &str) -> Option<Vec<u8>> {
        let (status, _, certificate) =
            get_securely(self.https(), &self.root(), &format!("https://{host}/"), &[]).ok()?;
        (status == 200).then_some(certificate)
    }

    #[track_caller]
    fn await_certificates(&self) {
        eventually("both hosts are served", || {
            self.certificate("a.test")
                .and(self.certificate("b.test"))
                .is_some()
        });
    }
}

#[test]
fn an_authority_that_cannot_be_reached_shows_in_the_log_and_stops_nothing() {
    let site = Site::start("");
    assert!(
        site.proxy
            .process
            .log()
            .contains("cannot get a certificate for a.test, and will try again in 10s")
    );
    assert_eq!(site.proxy.metric("certificate_daysleft"), 0.0);
    let ask = |target| site.proxy.get_with(target, "host", "a.test").status;
    assert_eq!(
        [ask("/"), ask("/.well-known/acme-challenge/the-origins-own")],
        [301, 200]
    );
}

#[test]
#[ignore = "needs pebble"]
fn certificates_come_over_tls_alone_are_kept_privately_and_outlast_a_restart() {
    let mut site = Site::start("challenge: tls-alpn-01");
    let pebble = site.start_pebble(free_address().port(), site.https().port(), 30 * 86_400);
    site.await_certificates();
    eventually("the days are counted", || {
        site.proxy
            .metric("certificate_daysleft{host=b.test}")
            .round()
            == 30.0
    });
    let kept: Vec<_> = walkdir::WalkDir::new(site.proxy.process.path("state/acme"))
        .into_iter()
        .flatten()
        .collect();
    assert_eq!(
        kept.iter()
            .filter(|entry| entry.file_type().is_file())
            .count(),
        3
    );
    assert!(
        kept.iter()
            .all(|entry| fs::metadata(entry.path()).unwrap().permissions().mode() & 0o077 == 0)
    );
    let before = site.certificate("a.test");
    drop(pebble.0);
    let file = kept
        .iter()
        .find(|entry| entry.file_name() == "a.test.pem")
        .unwrap()
        .path();
    fs::write(file, "damaged").unwrap();
    site.proxy.process.signal(Signal::HUP);
    eventually("the file is written again", || {
        fs::read(file).unwrap() != b"damaged"
    });
    site.proxy.restart();
    assert_eq!(site.certificate("a.test"), before);
    assert_eq!(site.proxy.metric("certificate_failing"), 0.0);
}

#[test]
#[ignore = "needs pebble"]
fn where_tls_does_not_reach_the_proxy_the_check_is_made_over_http() {
    let site = Site::start("");
    let _pebble = site.start_pebble(site.proxy.address.port(), free_address().port(), 86_400);
    site.await_certificates();
}

#[test]
#[ignore = "needs pebble"]
fn a_certificate_is_renewed_without_a_restart_and_a_failure_keeps_the_old_one() {
    let site = Site::start("challenge: tls-alpn-01");
    let pebble = site.start_pebble(free_address().port(), site.https().port(), 18);
    site.await_certificates();
    let first = site.certificate("a.test").unwrap();
    let mut renewed = first.clone();
    eventually("it is renewed", || {
        renewed = site
            .certificate("a.test")
            .expect("a gap between certificates");
        renewed != first
    });
    drop(pebble);
    eventually("the next renewal fails", || {
        site.proxy.metric("certificate_failing{host=a.test}") == 1.0
    });
    assert!(
        site.proxy
            .process
            .log()
            .contains("the old one stays in use")
    );
    assert_eq!(site.certificate("a.test"), Some(renewed));
    // A new Pebble has a new root, and does not know the account.
    let _pebble = site.start_pebble(free_address().port(), site.https().port(), 86_400);
    site.await_certificates();
}
