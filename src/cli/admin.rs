//! Talking to a running proxy's admin port.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{anyhow, bail};
use http::{Method, StatusCode};
use serde_json::Value;

use crate::config::{Admin, parse_address};

const TIMEOUT: Duration = Duration::from_secs(60);
pub const NOT_FORESAIL: &str = "the answer is not that of Foresail's admin port; see --admin";

#[derive(clap::Args)]
pub struct AdminArgs {
    /// The proxy's admin address
    #[arg(long, value_name = "ADDR", value_parser = parse_address, default_value_t = Admin::default().listen)]
    admin: SocketAddr,
    /// The proxy's `admin.token_file`, if it has one
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl AdminArgs {
    /// If the proxy refuses, the error is its message.
    pub fn call(&self, method: Method, target: &str, body: String) -> anyhow::Result<Value> {
        let (admin, token_file) = (self.admin, self.token_file.clone());
        let token = Admin {
            listen: admin,
            token_file,
        }
        .token()?;
        super::block_on(Some(std::num::NonZeroUsize::MIN), async {
            let client = reqwest::Client::builder()
                .no_proxy()
                .timeout(TIMEOUT)
                .build()?;
            let mut request = client
                .request(method, format!("http://{admin}{target}"))
                .body(body);
            if let Some(token) = token {
                request = request.bearer_auth(token);
            }
            let silent = |_| {
                anyhow!(
                    "no answer from {admin}; is Foresail running, with that admin address? See --admin"
                )
            };
            let response = request.send().await.map_err(silent)?;
            let status = response.status();
            let Ok(answer) = serde_json::from_slice::<Value>(&response.bytes().await?) else {
                bail!("{admin} answered {status}, and is not Foresail's admin port; see --admin");
            };
            match (status, answer["error"].as_str()) {
                (StatusCode::OK, _) => Ok(answer),
                (StatusCode::UNAUTHORIZED, _) => {
                    bail!("the proxy wants its admin token; pass --token-file")
                }
                (_, cause) => bail!("{}", cause.unwrap_or(status.as_str())),
            }
        })
    }
}
