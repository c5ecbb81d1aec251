//! Work that is too heavy for the learner's thread.

use super::predictor::{Mining, RuleTree};
use super::ranking;
use super::ranking::parts::{Divided, Others};

pub enum Job {
    Rank(ranking::Job),
    Mine(Mining),
}

pub enum JobResult {
    Ranked(ranking::JobResult),
    Mined(RuleTree),
}

impl super::Model {
    /// The job as one of several proxies does it. Only ranking is divided.
    pub fn divide<O: Others>(
        &self,
        job: Job,
        mut others: O,
    ) -> impl FnOnce() -> JobResult + use<O> {
        let job = match job {
            Job::Rank(job) => Ok(Divided::new(job, &self.pool)),
            whole => Err(whole),
        };
        move || job.map_or_else(Job::run, |job| JobResult::Ranked(job.run(&mut others)))
    }
}

impl Job {
    pub fn run(self) -> JobResult {
        match self {
            Self::Rank(job) => JobResult::Ranked(job.run()),
            Self::Mine(job) => JobResult::Mined(job.run()),
        }
    }
}
