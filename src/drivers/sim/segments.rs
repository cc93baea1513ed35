//! TCP's segments as bytes, so that a port treats them as it would the kernel's.

use arrayvec::ArrayVec;
use etherparse::{TcpHeader, TcpHeaderSlice, TcpOptionElement as Choice};

use crate::net::host::tcp::{Ack, Data};

/// With timestamps.
pub const HEADER_LEN: u16 = 32;
/// As Linux has with buffers of up to 32 MB.
const SCALE: u8 = 10;
const WINDOW: u16 = 1 << 15;

/// One connection's numbering. Its first byte of data has the sequence number 0.
#[derive(Clone, Copy)]
pub struct SequenceSpace {
    pub segment_len: u16,
    pub bytes: u64,
}

impl SequenceSpace {
    pub fn segments(self) -> u64 {
        self.bytes.div_ceil(self.segment_len.into())
    }

    pub fn len_of(self, sequence: u64) -> usize {
        (self.offset(sequence + 1) - self.offset(sequence)) as usize
    }

    pub fn syn(self, is_answer: bool, timestamp: u32) -> TcpHeader {
        let largest = Choice::MaximumSegmentSize(self.segment_len + HEADER_LEN - 20);
        let options = [
            Choice::Timestamp(timestamp, 0),
            largest,
            Choice::WindowScale(SCALE),
            Choice::SelectiveAcknowledgementPermitted,
        ];
        TcpHeader { syn: true, ack: is_answer, ..header(u32::MAX, u16::MAX, &options) }
    }

    pub fn data(self, data: &Data) -> TcpHeader {
        let options = [Choice::Timestamp(data.timestamp, data.echo)];
        TcpHeader {
            cwr: data.has_cwr,
            ..header(self.offset(data.sequence) as u32, WINDOW, &options)
        }
    }

    pub fn ack(self, ack: &Ack) -> TcpHeader {
        let edges = |at: usize| {
            ack.blocks
                .get(at)
                .map(|block| (self.offset(block.start) as u32, self.offset(block.end) as u32))
        };
        let blocks = edges(0)
            .map(|first| Choice::SelectiveAcknowledgement(first, [edges(1), edges(2), None]));
        let options: ArrayVec<_, 2> =
            [Choice::Timestamp(ack.timestamp, ack.echo)].into_iter().chain(blocks).collect();
        let acknowledgment_number = self.offset(ack.cumulative) as u32;
        TcpHeader { acknowledgment_number, ece: ack.has_ece, ..header(0, WINDOW, &options) }
    }

    /// `near` is any segment within two gigabytes of the one that is meant.
    pub fn read_data(self, header: &TcpHeaderSlice<'_>, near: u64) -> Option<Data> {
        let Choice::Timestamp(timestamp, echo) = header.options_iterator().next()?.ok()? else {
            return None;
        };
        Some(Data {
            sequence: self.segment_at(header.sequence_number(), near),
            is_ect: false,
            has_cwr: header.cwr(),
            timestamp,
            echo,
        })
    }

    pub fn read_ack(self, header: &TcpHeaderSlice<'_>, near: u64) -> Ack {
        let window = u64::from(header.window_size()) << if header.syn() { 0 } else { SCALE };
        let mut ack = Ack {
            cumulative: self.segment_at(header.acknowledgment_number(), near),
            window: window / u64::from(self.segment_len),
            has_ece: header.ece(),
            ..Ack::default()
        };
        for option in header.options_iterator().flatten() {
            match option {
                Choice::Timestamp(timestamp, echo) => (ack.timestamp, ack.echo) = (timestamp, echo),
                Choice::SelectiveAcknowledgement(first, [second, third, _]) => {
                    let blocks = [Some(first), second, third].into_iter().flatten();
                    let at = |number| self.segment_at(number, near);
                    ack.blocks = blocks.map(|(start, end)| at(start)..at(end)).collect();
                }
                _ => {}
            }
        }
        ack
    }

    fn offset(self, sequence: u64) -> u64 {
        (sequence * u64::from(self.segment_len)).min(self.bytes)
    }

    fn segment_at(self, number: u32, near: u64) -> u64 {
        let near = self.offset(near);
        near.saturating_add_signed((number.wrapping_sub(near as u32) as i32).into())
            .div_ceil(self.segment_len.into())
    }
}

fn header(sequence: u32, window: u16, options: &[Choice]) -> TcpHeader {
    let options = options.try_into().unwrap_or_default();
    TcpHeader {
        ack: true,
        options,
        ..TcpHeader::new(super::hosts::PORT, super::hosts::PORT, sequence, window)
    }
}
