//! Work that is too heavy for the learner's thread.

use super::predictor::{Mining, RuleTree};
use super::ranking;
use super::ranking::fleet::{FleetJob, Peers};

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
    pub fn distribute<P: Peers>(
        &self,
        job: Job,
        mut peers: P,
    ) -> impl FnOnce() -> JobResult + use<P> {
        let job = match job {
            Job::Rank(job) => Ok(FleetJob::new(job, &self.pool)),
            whole => Err(whole),
        };
        move || job.map_or_else(Job::run, |job| JobResult::Ranked(job.run(&mut peers)))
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
