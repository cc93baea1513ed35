//! What one direction's program and a worker tell each other.
//!
//! A packet that needs nothing of knee stays in the kernel only while its gate is open. The worker
//! opens that when it has seen every packet that was diverted, so none is overtaken.

use std::io;
use std::num::NonZero;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::assembler::Condition::{Equal, Unequal, WideEqual, WideSignedAbove};
use super::assembler::Operation::{Add, And, Multiply, Subtract};
use super::assembler::Register::{self, R0, R1, R2, R3, R7, R8};
use super::assembler::Size::U64;
use super::assembler::{Assembler, Helper, Label};
use super::fields::Field;
use super::syscall::SharedWords;
use crate::net::router::Passed;
use crate::net::units::Span;

/// A worker that leaves a packet unread for this long has stopped answering.
const FAIL_OPEN_AFTER: Span = Span::millis(250);

/// The words of a cache line. A gate has one line, and then one of counts for each few processors.
const LINE: usize = 8;
const STRIPES: usize = 16;
const WORDS: usize = LINE * (1 + STRIPES);

/// The count of diverted packets, above the bit `OPEN`.
const STATE: usize = 0;
const OPEN: u32 = 1;
const ONE_DIVERTED: u32 = 2;
/// When the oldest packet that is unread in the port's own TAP was diverted, or 0.
const UNREAD_SINCE: usize = 1;
const HAS_FAILED_OPEN: usize = 2;

/// A stripe counts segments by their ECN codepoint, and then these.
const BYTES: usize = 4;

#[derive(Clone, Copy)]
pub enum Why {
    Idle = 5,
    Bypassed,
    FailedOpen,
}

/// The register that points at the shared words.
const SHARED: Register = R7;

/// For the packets that are to leave by one of an attachment's two ports.
#[derive(Clone)]
pub struct Gate {
    shared: Arc<SharedWords>,
    port: usize,
}

// The worker's side.
impl Gate {
    /// They start closed.
    pub fn pair() -> io::Result<[Self; 2]> {
        let shared = Arc::new(SharedWords::new(const { NonZero::new(2 * WORDS).expect("272") })?);
        Ok([0, 1].map(|port| Self { shared: shared.clone(), port }))
    }

    pub fn diverted(&self) -> u64 {
        self.word(STATE).load(SeqCst) / u64::from(ONE_DIVERTED)
    }

    pub fn is_open(&self) -> bool {
        self.word(STATE).load(SeqCst) & u64::from(OPEN) != 0
    }

    pub fn close(&self) {
        self.word(STATE).fetch_and(!u64::from(OPEN), SeqCst);
    }

    /// Opens it, unless more than so many packets have been `diverted` by now.
    pub fn open_at(&self, diverted: u64) -> bool {
        let closed = diverted * u64::from(ONE_DIVERTED);
        self.word(STATE).compare_exchange(closed, closed | u64::from(OPEN), SeqCst, SeqCst).is_ok()
    }

    /// Notes that the port's TAP is empty. Says whether the port has failed open since the last call.
    pub fn note_drained(&self) -> bool {
        self.word(UNREAD_SINCE).store(0, Relaxed);
        let has_failed = self.word(HAS_FAILED_OPEN);
        has_failed.load(Relaxed) != 0 && has_failed.swap(0, Relaxed) != 0
    }

    /// What has stayed in the kernel since the last call.
    pub fn take_passed(&self) -> Passed {
        let take = |count: usize| {
            (1..=STRIPES).map(|stripe| self.word(stripe * LINE + count).swap(0, Relaxed)).sum()
        };
        Passed {
            by_codepoint: std::array::from_fn(take),
            bytes: take(BYTES),
            bypassed: take(Why::Bypassed as usize),
            failed_open: take(Why::FailedOpen as usize),
        }
    }

    fn word(&self, word: usize) -> &AtomicU64 {
        &self.shared.words()[self.port * WORDS + word]
    }
}

// The program's side.
impl Gate {
    /// It must come before the rest.
    pub(super) fn find(&self, code: &mut Assembler) {
        code.point_at(SHARED, self.shared.as_fd());
    }

    pub(super) fn count_diverted(&self, code: &mut Assembler) {
        code.set(R0, ONE_DIVERTED);
        code.fetch_add(place(self.port, STATE), R0);
    }

    /// Jumps if it is closed, with the packet counted as diverted.
    pub(super) fn jump_if_closed(&self, code: &mut Assembler, to: Label) {
        let open = code.label();
        code.load(R0, U64, place(self.port, STATE));
        code.compute(R0, And, OPEN);
        code.jump_if(R0, Unequal, 0, open);
        // The count and the test are one step, so the worker cannot open it between them.
        self.count_diverted(code);
        code.compute(R0, And, OPEN);
        code.jump_if(R0, Equal, 0, to);
        code.set(R0, ONE_DIVERTED.wrapping_neg());
        code.fetch_add(place(self.port, STATE), R0);
        code.bind(open);
    }

    /// Jumps if either port's TAP has been left unread. Leaves the time in `R8`.
    pub(super) fn jump_if_unanswered(&self, code: &mut Assembler, to: Label) {
        code.call(Helper::Time);
        code.set(R8, R0);
        for port in 0..2 {
            let [late, answers] = code.labels();
            code.load(R1, U64, place(port, UNREAD_SINCE));
            code.jump_if(R1, WideEqual, 0, answers);
            code.set(R0, R8);
            code.compute(R0, Subtract, R1);
            code.jump_if(R0, WideSignedAbove, FAIL_OPEN_AFTER.as_nanos() as u32, late);
            code.jump(answers);
            code.bind(late);
            code.store(place(port, HAS_FAILED_OPEN), U64, R0);
            code.jump(to);
            code.bind(answers);
        }
    }

    /// For a packet that goes to the other port's TAP, at the time in `R8`.
    pub(super) fn note_unread(&self, code: &mut Assembler) {
        let ([first, noted], since) = (code.labels(), place(1 - self.port, UNREAD_SINCE));
        code.load(R0, U64, since);
        code.jump_if(R0, WideEqual, 0, first);
        code.jump(noted);
        code.bind(first);
        code.store(since, U64, R8);
        code.bind(noted);
    }

    pub(super) fn count_passed(&self, code: &mut Assembler, why: Why) {
        let (stripe, amount) = (R2, R3);
        let count = |count| (stripe, place(self.port, LINE + count).1);
        code.call(Helper::Processor);
        code.compute(R0, And, STRIPES as u32 - 1);
        code.compute(R0, Multiply, 8 * LINE as u32);
        code.set(stripe, SHARED);
        code.compute(stripe, Add, R0);
        for (field, word) in [(Field::LineBytes, BYTES), (Field::Segments, why as usize)] {
            field.load(code, amount);
            code.fetch_add(count(word), amount);
        }
        Field::Ecn.load(code, R0);
        code.compute(R0, And, 3);
        code.compute(R0, Multiply, 8);
        code.compute(stripe, Add, R0);
        Field::Segments.load(code, amount);
        code.fetch_add(count(0), amount);
    }
}

fn place(port: usize, word: usize) -> (Register, i16) {
    (SHARED, 8 * (port * WORDS + word) as i16)
}
