//! What a time series can be of.

use serde::Serialize;

/// The names, in snake case, are stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Quantity {
    Window,
    ThroughputBps,
    RttMs,
    RateBps,
    Queue,
    AverageQueue,
    DelayMs,
    MarksPerS,
    DropsPerS,
    EventsPerS,
    FlowDelayMs,
    OfferedBps,
    CapacityBps,
    FoundBps,
    FarDelayMs,
}

impl Quantity {
    /// A chart's title, its axis label, and the factor from the stored value to that unit.
    pub fn presentation(self) -> (&'static str, &'static str, f64) {
        match self {
            Self::Window => ("Window of each flow", "window (packets)", 1.0),
            Self::ThroughputBps => ("Throughput of each flow", "throughput (Mbit/s)", 1e-6),
            Self::RttMs => ("RTT of each flow", "RTT (ms)", 1.0),
            Self::RateBps => ("Rate out of each port", "rate (Mbit/s)", 1e-6),
            Self::Queue => ("Queue at each port", "queue (packets)", 1.0),
            Self::AverageQueue => ("The queue's own average", "average (packets)", 1.0),
            Self::DelayMs => ("Delay in the queue of each port", "delay (ms)", 1.0),
            Self::MarksPerS => ("ECN marks", "marks (per second)", 1.0),
            Self::DropsPerS => ("Drops", "drops (per second)", 1.0),
            Self::EventsPerS => ("Other events", "packets (per second)", 1.0),
            Self::FlowDelayMs => ("Queue delay of each flow", "delay (ms)", 1.0),
            Self::CapacityBps => ("Capacity of each port", "rate (Mbit/s)", 1e-6),
            Self::FoundBps => ("Rate that the gateway has found", "rate (Mbit/s)", 1e-6),
            Self::FarDelayMs => ("Delay in the far queue", "delay (ms)", 1.0),
            Self::OfferedBps => ("Load offered by each stream", "offered (Mbit/s)", 1e-6),
        }
    }
}
