//! Keeps one site's file and its running model in step.
//!
//! A thread of its own reads and writes. It asks the learner only to encode the model, or to
//! merge what someone else has saved.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::file::{Lock, ModelFile};
use super::format::{Unknown, to_bytes};
use crate::config::{Config, Site, printable};
use crate::model::snapshot::{Merge, Snapshot};
use crate::planner::Planner;
use crate::state_dir::make_state_dir;
use crate::time::Timestamp;

/// How often the file is checked for what others have saved.
const POLL: Duration = Duration::from_secs(1);
/// Long enough for another process to save. A frozen one delays shutdown by only this much.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

pub struct StateDir {
    path: PathBuf,
    interval: Duration,
    is_writable: bool,
}

impl StateDir {
    /// Warns once, for all sites, if nothing can be saved there.
    pub fn open(config: &Config) -> Option<Self> {
        let path = config.state_dir.clone()?;
        let tried = make_state_dir(&path).and_then(|()| tempfile::tempfile_in(&path));
        if let Err(error) = &tried {
            log::warn!(
                "cannot write to {} ({error}), so what is learned will be lost at exit; set `state_dir` to a directory that this user may write to",
                printable(&path.to_string_lossy())
            );
        }
        Some(Self {
            path,
            interval: config.save_interval,
            is_writable: tried.is_ok(),
        })
    }
}

enum Request {
    Merge(Snapshot),
    Encode(Box<(Site, Unknown)>, Sender<Vec<u8>>),
}

/// The learner's end.
pub struct Checkpointer {
    requests: Receiver<Request>,
    running: Sender<()>,
}

impl Checkpointer {
    /// Loads the saved model into `planner`. There is no checkpointer for a site that learns nothing.
    pub fn start(state: &StateDir, site: &Site, planner: &mut Planner) -> Option<Self> {
        if !planner.model_mut().learns() {
            return None;
        }
        // One request at a time, so that snapshots do not pile up behind a busy learner.
        let (learner, requests) = crossbeam_channel::bounded(1);
        let (running, stop) = crossbeam_channel::bounded(0);
        let mut worker = Worker {
            file: ModelFile::new(&state.path, site),
            learner,
            is_failing: !state.is_writable,
        };
        let loaded = worker.poll();
        let checkpointer = Self { requests, running };
        if checkpointer.serve(planner) {
            let (name, urls) = (worker.file.name(), planner.stats().urls);
            log::info!("loaded a model of {urls} URLs from {name}");
        }
        worker.report(loaded);
        let interval = state.interval;
        let thread = thread::Builder::new().name("checkpointer".into());
        let started = thread.spawn(move || worker.run(interval, &stop));
        let warn = |error: &io::Error| log::warn!("the model will not be saved: {error}");
        started.inspect_err(warn).ok().map(|_| checkpointer)
    }

    /// Handles a pending request from the checkpointer's thread, and returns whether there was one.
    pub fn serve(&self, planner: &mut Planner) -> bool {
        let request = self.requests.try_recv();
        request.map(|request| answer(request, planner)).is_ok()
    }

    /// Saves for the last time, and waits for that.
    pub fn finish(self, planner: &mut Planner) {
        drop(self.running);
        for request in self.requests {
            answer(request, planner);
        }
    }
}

fn answer(request: Request, planner: &mut Planner) {
    let (now, model) = (Timestamp::now(), planner.model_mut());
    match request {
        Request::Merge(snapshot) => model.merge(now, &snapshot, Merge::Larger),
        Request::Encode(context, reply) => {
            drop(reply.send(to_bytes(&model.contents(now), &context.0, &context.1)))
        }
    }
}

struct Worker {
    file: ModelFile,
    learner: Sender<Request>,
    is_failing: bool,
}

impl Worker {
    fn run(mut self, interval: Duration, stop: &Receiver<()>) {
        let mut due = Instant::now() + interval;
        loop {
            let wake = due.min(Instant::now() + POLL);
            let is_last = stop.recv_deadline(wake) != Err(RecvTimeoutError::Timeout);
            let outcome = if is_last || Instant::now() >= due {
                let saved = self.save();
                due = Instant::now() + interval;
                self.is_failing &= saved.is_err();
                saved
            } else {
                self.poll()
            };
            self.report(outcome);
            if is_last {
                return;
            }
        }
    }

    /// Needs no lock to read, since the file is only ever replaced whole.
    fn poll(&mut self) -> io::Result<()> {
        match self.merge_changes(None) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                let lock = self.file.lock(LOCK_TIMEOUT)?;
                self.merge_changes(Some(&lock))
            }
            taken => taken,
        }
    }

    fn merge_changes(&mut self, lock: Option<&Lock>) -> io::Result<()> {
        if let Some(snapshot) = self.file.read_if_changed(lock)? {
            drop(self.learner.send(Request::Merge(snapshot)));
        }
        Ok(())
    }

    fn save(&mut self) -> io::Result<()> {
        let lock = self.file.lock(LOCK_TIMEOUT)?;
        self.merge_changes(Some(&lock))?;
        let (reply, encoded) = crossbeam_channel::bounded(1);
        drop(
            self.learner
                .send(Request::Encode(Box::new(self.file.context()), reply)),
        );
        if let Ok(bytes) = encoded.recv() {
            self.file.replace(&bytes, &lock)?;
            log::debug!("saved {} bytes to {}", bytes.len(), self.file.name());
        }
        Ok(())
    }

    /// Warns once, until a save has worked again.
    fn report(&mut self, outcome: io::Result<()>) {
        if let Err(error) = outcome
            && !std::mem::replace(&mut self.is_failing, true)
        {
            log::warn!("cannot keep the model in {}: {error}", self.file.name());
        }
    }
}
