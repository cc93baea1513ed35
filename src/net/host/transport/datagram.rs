//! The transport's one header, as `docs/scenarios.md` lays it out.
//!
//! Data and ACKs share it, so an answer is never longer than what it answers.

use crate::net::units::{Span, Time};

pub const DATAGRAM_LEN: usize = 44;

const MAGIC: [u8; 3] = *b"kn1";
const IS_ACK: u8 = 1;
const WAS_MARKED: u8 = 2;
const IS_HELD: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub connection: u32,
    /// The data's number.
    pub sequence: u64,
    /// Counts every transmission, so that the answer to a retransmission cannot be mistaken.
    pub transmission: u64,
    /// Everything below this has been received, as far as the datagram's sender knows.
    pub cumulative: u64,
    /// By the data's sender's clock.
    pub sent_at: Time,
    /// Present in an ACK.
    pub feedback: Option<Feedback>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feedback {
    pub was_marked: bool,
    /// Whether the receiver has the packet, rather than having thrown it away as out of order.
    pub is_held: bool,
    /// How many packets from `cumulative` on may be sent.
    pub credit: u32,
}

impl Datagram {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[a, b, c, flags], rest) = bytes.split_first_chunk()?;
        let (connection, rest) = rest.split_first_chunk()?;
        let (credit, rest) = rest.split_first_chunk()?;
        let counts: [[u8; 8]; 4] = *rest.as_chunks().0.first_chunk()?;
        let [sequence, transmission, cumulative, nanos] = counts.map(u64::from_be_bytes);
        // No real count gets this far, and refusing it keeps later arithmetic from overflowing.
        ([a, b, c] == MAGIC && (sequence | cumulative) >> 62 == 0).then(|| Self {
            connection: u32::from_be_bytes(*connection),
            sequence,
            transmission,
            cumulative,
            sent_at: Time::ZERO + Span::nanos(nanos),
            feedback: (flags & IS_ACK != 0).then(|| Feedback {
                was_marked: flags & WAS_MARKED != 0,
                is_held: flags & IS_HELD != 0,
                credit: u32::from_be_bytes(*credit),
            }),
        })
    }

    pub fn encode(&self) -> [u8; DATAGRAM_LEN] {
        let mut bytes = [0; DATAGRAM_LEN];
        bytes[..3].copy_from_slice(&MAGIC);
        bytes[4..8].copy_from_slice(&self.connection.to_be_bytes());
        if let Some(Feedback { was_marked, is_held, credit }) = self.feedback {
            bytes[3] = IS_ACK | (WAS_MARKED * u8::from(was_marked)) | (IS_HELD * u8::from(is_held));
            bytes[8..12].copy_from_slice(&credit.to_be_bytes());
        }
        let sent_at = self.sent_at.since_start().as_nanos();
        let counts =
            [self.sequence, self.transmission, self.cumulative, sent_at].map(u64::to_be_bytes);
        bytes[12..].copy_from_slice(counts.as_flattened());
        bytes
    }
}
