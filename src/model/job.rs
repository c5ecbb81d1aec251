//! Work that is too heavy for the learner's thread.

use super::predictor::{Mining, RuleTree};
use super::ranking;
use super::ranking::fleet::{FleetJob, Others};

pub enum Job {
    Rank(ranking::Job),
    Mine(Mining),
}

pub enum JobResult {
    Ranked(ranking::JobResult),
    Mined(RuleTree),
}

impl super::Model {
    /// Prepares a job to run in a fleet. Ranking is shared among the nodes; mining is not.
    pub fn divide<O: Others>(
        &self,
        job: Job,
        mut others: O,
    ) -> impl FnOnce() -> JobResult + use<O> {
        let job = match job {
            Job::Rank(job) => Ok(FleetJob::new(job, &self.pool)),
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
