//! What a run was asked to do, and never did to a packet.

use serde::{Deserialize, Serialize};

/// These JSON field names are stable, and so are the kinds. The messages are for people.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Unmet {
    pub kind: UnmetKind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UnmetKind {
    /// No port was set to do anything.
    NoSettings,
    /// No packet came to any port.
    NoTraffic,
    /// There were packets, but none took a line that does anything.
    NotShaped,
    Change,
    Rule,
    /// An attachment's target went before its time was up.
    EndedEarly,
    /// Packets went by an attachment while knee did not answer.
    FailedOpen,
    Fault,
    /// A node sent unshaped until knee had followed it.
    NodeMoved,
}
