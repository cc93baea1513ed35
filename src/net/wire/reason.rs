//! Why a packet was dropped.

use strum::{EnumCount, EnumIter, EnumString, IntoStaticStr};

/// The names, in snake case, are the keys of `dropped` in the statistics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum DropReason {
    // Counted on the port that the packet came from.
    Truncated,
    BadVersion,
    BadLength,
    BadChecksum,
    BadOffload,
    Martian,
    Multicast,
    LinkLocal,
    WrongSource,
    NoRoute,
    TtlExpired,
    TooBig,
    NoBinding,
    Cut,
    Reset,
    Refused,
    Offline,
    NotServed,
    // Counted on the port that the packet was going to.
    Rule,
    Policed,
    PastLimit,
    NatFull,
    Filtered,
    QueueFull,
    Threshold,
    PushedOut,
    Congestion,
    OverAdvice,
    ControlLaneFull,
    LineFull,
    Loss,
    Outage,
    Handover,
    DeviceDown,
    WriteFailed,
}

impl DropReason {
    /// Whether it is counted on the port that the packet came from.
    pub fn is_inbound(self) -> bool {
        self as u8 <= Self::NotServed as u8
    }
}
