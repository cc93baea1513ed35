//! A source's datagrams as TCP segments, so that a port can steer it as it would the kernel's.
//!
//! The headers hold what a router reads. What only the sender needs of an ACK is kept
//! here, under its timestamp.

use std::collections::BTreeMap;

use etherparse::{TcpHeader, TcpHeaderSlice, TcpOptionElement as Choice};

use crate::net::host::transport::{Datagram, Feedback};
use crate::net::units::{Span, Time};

/// With timestamps.
pub const HEADER_LEN: u16 = 32;
/// Windows of up to 32 MB, in steps of a third of a segment.
const SCALE: u8 = 9;
const SYN_TIMEOUT: Span = Span::secs(1);
/// Those that were lost on their way are forgotten, the oldest first.
const MOST_ANSWERS: usize = 1 << 16;

pub struct TcpFraming {
    port: u16,
    segment_len: u16,
    /// `None` once it has been answered.
    syn_due: Option<Time>,
    /// The timestamps of the last ACK sent, and of the last one heard.
    timestamp: u32,
    echo: u32,
    answers: BTreeMap<u32, Datagram>,
}

impl TcpFraming {
    pub fn new(port: u16, segment_len: u16) -> Self {
        let answers = BTreeMap::new();
        Self { port, segment_len, syn_due: Some(Time::ZERO), timestamp: 0, echo: 0, answers }
    }

    pub fn syn_due(&self) -> Option<Time> {
        self.syn_due
    }

    pub fn poll_syn(&mut self, now: Time) -> Option<TcpHeader> {
        *self.syn_due.as_mut().filter(|due| **due <= now)? = now + SYN_TIMEOUT;
        Some(self.syn(false))
    }

    pub fn syn(&self, is_answer: bool) -> TcpHeader {
        let largest = Choice::MaximumSegmentSize(self.segment_len + HEADER_LEN - 20);
        let options = [largest, Choice::WindowScale(SCALE), Choice::Timestamp(0, 0)];
        TcpHeader { syn: true, ack: is_answer, ..self.header(u32::MAX, u16::MAX, &options) }
    }

    pub fn data(&self, data: &Datagram) -> TcpHeader {
        self.header(self.offset_of(data.sequence), u16::MAX, &[Choice::Timestamp(0, self.echo)])
    }

    /// `held` segments have come out of order. A router reads only the size of a SACK block.
    pub fn ack(&mut self, answer: Datagram, held: usize) -> TcpHeader {
        self.timestamp = self.timestamp.wrapping_add(1);
        self.answers.insert(self.timestamp, answer);
        if self.answers.len() > MOST_ANSWERS {
            self.answers.pop_first();
        }
        let [ack, start, end] =
            [0, 1, 1 + held as u64].map(|ahead| self.offset_of(answer.cumulative + ahead));
        let options = [
            Choice::Timestamp(self.timestamp, 0),
            Choice::SelectiveAcknowledgement((start, end), [None; 3]),
        ];
        let credit = answer.feedback.map_or(0, |feedback| u64::from(feedback.credit));
        let window = (credit * u64::from(self.segment_len)).div_ceil(1 << SCALE);
        let window = u16::try_from(window).unwrap_or(u16::MAX);
        let header = self.header(0, window, &options[..1 + usize::from(held > 0)]);
        TcpHeader { acknowledgment_number: ack, ..header }
    }

    /// What an ACK tells the sender, with the window that it has now.
    pub fn handle_reply(&mut self, header: &TcpHeaderSlice<'_>) -> Option<Datagram> {
        self.syn_due = None;
        let Choice::Timestamp(timestamp, _) = header.options_iterator().next()?.ok()? else {
            return None;
        };
        let answer = self.answers.remove(&timestamp)?;
        self.echo = timestamp;
        let window = (u32::from(header.window_size()) << SCALE) / u32::from(self.segment_len);
        let lowered = |old: Feedback| Feedback { credit: old.credit.min(window), ..old };
        Some(Datagram { feedback: answer.feedback.map(lowered), ..answer })
    }

    fn offset_of(&self, sequence: u64) -> u32 {
        (sequence as u32).wrapping_mul(self.segment_len.into())
    }

    fn header(&self, sequence: u32, window: u16, options: &[Choice]) -> TcpHeader {
        let options = options.try_into().unwrap_or_default();
        TcpHeader { ack: true, options, ..TcpHeader::new(self.port, self.port, sequence, window) }
    }
}
