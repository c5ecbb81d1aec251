//! The real nginx as an HTTP/2 backend.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use tempfile::TempDir;

use super::{Program, free_address};

/// It is ended when dropped.
pub struct Nginx {
    address: SocketAddr,
    _program: Program,
    _home: TempDir,
}

impl Nginx {
    /// `server` is the inside of its `server` block.
    pub fn start(server: &str) -> Self {
        let home = TempDir::new().unwrap();
        let address = free_address();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
             http {{ access_log off; {temporary} server {{ listen {address} http2; {server} }} }}"
        );
        fs::write(home.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new("/usr/sbin/nginx");
        command
            .args(["-e", "log", "-c", "nginx.conf", "-p"])
            .arg(home.path());
        Self {
            address,
            _program: Program::start(&mut command, address),
            _home: home,
        }
    }

    /// The configuration of a proxy in front of it.
    pub fn site(&self) -> String {
        let backend = format!("{{ url: 'http://{}', http2: true }}", self.address);
        format!("sites: [{{ backends: [{backend}] }}]")
    }
}
