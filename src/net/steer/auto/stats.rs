//! What a port that finds its rate says of itself. These names are stable.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AutoStats {
    pub state: State,
    /// What the line carried when it last had a queue.
    pub rate_bps: Option<u64>,
    pub far_delay_us: Option<u64>,
    pub max_far_delay_us: u64,
}

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum State {
    Idle,
    #[default]
    Open,
    Steering,
    Shaping,
    Yielding,
    NoSignal,
    Observing,
}

/// What the port is doing, and why.
impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = match self {
            Self::Idle => "it has no bulk traffic",
            Self::Open => "the line has room",
            Self::Steering => "windows hold the traffic",
            Self::Shaping => "windows cannot hold all the traffic",
            Self::Yielding => "other traffic fills the far queue",
            Self::NoSignal => "there is no TCP or ping to take RTTs from",
            Self::Observing => "it was told to change nothing",
        };
        write!(f, "{}: {reason}", <&str>::from(self).replace('_', " "))
    }
}
