//! `foresail init`: look at a site, and write a configuration file for it.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, bail};
use http::uri::Authority;

use crate::config::{Backend, parse_host, printable};
use crate::init::{Draft, draft};

#[derive(clap::Args)]
pub struct Args {
    /// The application's web server, such as http://127.0.0.1:3000
    origin: Backend,
    /// The name that visitors use, with the port if it is not the usual one [default: any host]
    #[arg(long, value_name = "NAME", value_parser = parse_public_host)]
    host: Option<String>,
    /// The file to write, which must not exist, or - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "foresail.yaml")]
    output: PathBuf,
}

fn parse_public_host(text: &str) -> Result<String, String> {
    let authority = text.parse::<Authority>().ok();
    let port = authority
        .as_ref()
        .and_then(Authority::port)
        .map(|port| format!(":{port}"));
    let port = port.unwrap_or_default();
    match parse_host(text.strip_suffix(&port).unwrap_or(text))? {
        name if name.starts_with('*') => {
            Err("give one name that the site answers to, without `*`".into())
        }
        name => Ok(name + &port),
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let name = printable(&self.output.display().to_string());
        let exists =
            format!("{name} exists already; move it, or choose another file with --output");
        let is_printed = self.output.as_os_str() == "-";
        if !is_printed && self.output.symlink_metadata().is_ok() {
            bail!(exists);
        }
        let Draft { yaml, report } =
            super::block_on(None, draft(&self.origin, self.host.as_deref()))?;
        if is_printed {
            for line in &report {
                writeln!(std::io::stderr(), "{}", printable(line)).ok();
            }
            return super::print(yaml.trim_end());
        }
        match File::create_new(&self.output).and_then(|mut file| file.write_all(yaml.as_bytes())) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => bail!(exists),
            written => written.with_context(|| format!("cannot write {name}"))?,
        }
        super::print_lines(&report)?;
        super::print(format!(
            "\nWrote {name}. Read it, and then run: foresail run --config {name}"
        ))
    }
}
