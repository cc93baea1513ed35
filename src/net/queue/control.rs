//! The priority lane for control messages (Zhang, §5.1.3), bounded so that it cannot starve data.

use super::{Backlog, Lane};
use crate::net::wire::Segment;

const MOST_WAITING: usize = 128;
/// While data waits, control gets one byte for this many of data: a tenth of the line.
const DATA_PER_CONTROL_BYTE: i64 = 9;
/// Control bytes that may go ahead of data in a row.
const BURST_BYTES: i64 = 4096;

#[derive(Default)]
pub struct ControlLane {
    lane: Lane,
    /// Data bytes that must be sent to make up for the control bytes that went first.
    owed: i64,
}

impl ControlLane {
    pub fn backlog(&self) -> Backlog {
        self.lane.backlog()
    }

    /// Half the lane is kept for the router's own messages.
    pub fn has_room_to_relay(&self) -> bool {
        self.lane.backlog().packets < MOST_WAITING / 2
    }

    pub fn push(&mut self, segment: Segment) -> Result<(), Segment> {
        if self.lane.backlog().packets >= MOST_WAITING {
            return Err(segment);
        }
        self.lane.push(segment);
        Ok(())
    }

    pub fn pop(&mut self, data_waits: bool) -> Option<Segment> {
        if data_waits && self.owed >= BURST_BYTES * DATA_PER_CONTROL_BYTE {
            return None;
        }
        let segment = self.lane.pop()?;
        if data_waits {
            self.owed += i64::from(segment.len) * DATA_PER_CONTROL_BYTE;
        }
        Some(segment)
    }

    /// Credits the lane for data that was sent.
    pub fn earn(&mut self, data_bytes: u16) {
        self.owed = (self.owed - i64::from(data_bytes)).max(0);
    }
}
