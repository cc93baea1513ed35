//! Grading a program's bulk transfer, by what crosses the bottleneck of each of a suite of scenarios.

mod baseline;
mod case;
mod figure;
mod judgement;
mod junit;
mod measure;
mod origin;
mod page;
mod repeats;
mod retransmissions;
mod runner;
mod suite;
#[cfg(test)]
mod tests;
mod trial;
mod verdict;

pub use baseline::Baseline;
pub use case::Case;
pub use junit::junit;
pub use origin::Origin;
pub use page::{page, table};
pub use runner::{Graded, Progress, Runner};
pub use suite::SUITE;
pub use trial::{Subject, TRIAL_COMMAND, TrialSpec};
pub use verdict::Verdict;
