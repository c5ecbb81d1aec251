//! The command line. Each command is a file with its `Args` and their `run`.

mod admin;
mod check;
mod demo;
mod explain;
mod generate;
mod init;
mod logs;
mod purge;
mod replay;
mod run;
mod simulate;
mod train;
mod warm;

use std::io::{self, Write};
use std::num::NonZeroUsize;

use anyhow::Context;
use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(version, about)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Look at a site, and write a configuration file for it
    Init(init::Args),
    /// Serve a site through the cache
    Run(run::Args),
    /// Check a configuration file and say what it would do
    Check(check::Args),
    /// Say whether a running proxy has a URL cached, and what it predicts to follow
    Explain(explain::Args),
    /// Drop or expire copies in a running proxy
    Purge(purge::Args),
    /// Have a running proxy read its sitemaps again, and warm what is not fresh
    Warm(warm::Args),
    /// Work out from access logs how many waits Foresail would remove
    Simulate(simulate::Args),
    /// Send the GET and HEAD requests of access logs to a server, and report waits and latency
    Replay(replay::Args),
    /// Add what access logs teach to the saved model, whether or not the proxy is running
    Train(train::Args),
    /// Compare Foresail with a plain cache on a slow sample site, with simulated visitors
    Demo(demo::Args),
    /// Print the configuration's JSON Schema, for editors
    Schema,
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    Man,
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Init(args) => args.run(),
            Command::Run(args) => args.run(),
            Command::Check(args) => args.run(),
            Command::Explain(args) => args.run(),
            Command::Purge(args) => args.run(),
            Command::Warm(args) => args.run(),
            Command::Simulate(args) => args.run(),
            Command::Replay(args) => args.run(),
            Command::Train(args) => args.run(),
            Command::Demo(args) => args.run(),
            Command::Schema => generate::schema(),
            Command::Completions { shell } => generate::completions(shell),
            Command::Man => generate::man(),
        }
    }
}

/// Runs `work` on `threads` threads, or on one per core.
fn block_on<T>(
    threads: Option<NonZeroUsize>,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = threads {
        builder.worker_threads(threads.get());
    }
    // Past 256 ready tasks the oldest move to the global queue, where by default they starve.
    builder.global_queue_interval(1);
    let runtime = builder
        .enable_all()
        .build()
        .context("cannot start threads")?;
    let result = runtime.block_on(work);
    // Leak the runtime, because Pingora does not allow fetches in flight to be dropped.
    std::mem::forget(runtime);
    result
}

/// Prints lines that quote a file or a server, with their control characters spelled out.
fn print_lines(lines: &[String]) -> anyhow::Result<()> {
    let mut lines = lines.iter().map(|line| crate::config::printable(line));
    lines.try_for_each(print)
}

/// Writes a result and a newline to standard output. Unlike `println!`, it ignores a closed pipe,
/// such as `head` leaves.
fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}
