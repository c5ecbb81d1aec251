//! The real nginx as an HTTP/2 backend.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command};

use tempfile::TempDir;

use super::eventually;

/// It is ended when dropped.
pub struct Nginx {
    address: SocketAddr,
    child: Child,
    _home: TempDir,
}

impl Nginx {
    /// `server` is the inside of its `server` block.
    pub fn start(server: &str) -> Self {
        let home = TempDir::new().unwrap();
        let address = TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr());
        let address = address.unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
             http {{ access_log off; {temporary} server {{ listen {address} http2; {server} }} }}"
        );
        fs::write(home.path().join("nginx.conf"), config).unwrap();
        let child = Command::new("/usr/sbin/nginx")
            .args(["-e", "log", "-c", "nginx.conf", "-p"])
            .arg(home.path())
            .spawn();
        let nginx = Self {
            address,
            child: child.expect("nginx"),
            _home: home,
        };
        eventually("nginx listens", || TcpStream::connect(address).is_ok());
        nginx
    }

    /// The configuration of a proxy in front of it.
    pub fn site(&self) -> String {
        let backend = format!("{{ url: 'http://{}', http2: true }}", self.address);
        format!("sites: [{{ backends: [{backend}] }}]")
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
