//! Answering a loss or a mark: proportional rate reduction (RFC 6937), and undoing a false alarm
//! (RFC 3522 and RFC 3708).

use super::control::{CongestionControl, INITIAL_WINDOW, State, Window};
use super::scoreboard::{AckSummary, Scoreboard};
use super::{Ack, is_before};

/// The window before a reduction that may yet prove false.
struct Undo {
    window: Window,
    first_retransmission: Option<u32>,
    /// Retransmissions that the receiver has not reported as duplicates.
    unexplained: u32,
}

pub struct Recovery {
    pub state: State,
    pub window: Window,
    pub control: Box<dyn CongestionControl>,
    pub owes_cwr: bool,
    /// The episode lasts until everything before this has been acknowledged.
    end: u64,
    window_before: u32,
    delivered: u32,
    sent: u32,
    undo: Option<Undo>,
}

impl Recovery {
    pub fn new(control: Box<dyn CongestionControl>) -> Self {
        Self {
            state: State::Open,
            window: Window { size: INITIAL_WINDOW, threshold: u32::MAX, credit: 0 },
            control,
            owes_cwr: false,
            end: 0,
            window_before: 0,
            delivered: 0,
            sent: 0,
            undo: None,
        }
    }

    pub fn note_sent(&mut self, is_retransmission: bool, timestamp: u32) {
        self.sent += u32::from(self.state.is_reducing());
        if let Some(undo) = self.undo.as_mut().filter(|_| is_retransmission) {
            undo.first_retransmission.get_or_insert(timestamp);
            undo.unexplained += 1;
        }
    }

    /// Ends an episode that is over, or that the ACK shows to have been false.
    pub fn review(&mut self, ack: &Ack, summary: &AckSummary, board: &mut Scoreboard) {
        // The mark that is being answered is echoed until the receiver has seen CWR.
        let is_over = board.unacked >= self.end + u64::from(self.state == State::Marked);
        let was_repairing = self.state.is_repairing();
        let is_false = |undo: &mut Undo| {
            let is_explained = ack.reports_duplicate() && undo.unexplained == 1;
            undo.unexplained = undo.unexplained.saturating_sub(ack.reports_duplicate().into());
            let was_only_late = summary.has_advanced
                && undo.first_retransmission.is_none_or(|first| is_before(ack.echo, first));
            is_explained
                || was_repairing
                    && was_only_late
                    && (is_over || board.retransmissions_in_flight == 0)
        };
        if let Some(Undo { window, .. }) = self.undo.take_if(is_false).filter(|_| !ack.has_ece) {
            board.take_losses_back();
            board.has_seen_reordering = true;
            self.window.size = self.window.size.max(window.size);
            self.window.threshold = self.window.threshold.max(window.threshold);
            self.state = State::Open;
        } else if is_over {
            if self.state.is_reducing() && self.control.pacing_rate().is_none() {
                self.window.size = self.window.threshold;
            }
            self.state = State::Open;
        }
    }

    /// Begins an episode if there is cause.
    pub fn react(&mut self, has_ece: bool, board: &mut Scoreboard) {
        let was_open = self.state == State::Open;
        if board.first_lost().is_some() && !self.state.is_repairing() {
            self.undo = (was_open && !has_ece).then_some(Undo {
                window: self.window,
                first_retransmission: None,
                unexplained: 0,
            });
            (self.state, self.end) = (State::Recovery, board.next());
            board.note_recovery();
        } else if has_ece && was_open {
            (self.state, self.end, self.undo) = (State::Marked, board.next(), None);
        }
        if was_open && self.state != State::Open {
            (self.window_before, self.delivered, self.sent) = (self.window.size, 0, 0);
            self.reduce();
        }
    }

    /// Spreads a reduction over the RTT.
    pub fn ration(&mut self, summary: &AckSummary, lost: u32, in_flight: u32) {
        if !self.state.is_reducing() || self.control.pacing_rate().is_some() {
            return;
        }
        self.delivered += summary.delivered;
        let allowed = match self.window.threshold.checked_sub(in_flight) {
            None => {
                let due = (u64::from(self.window.threshold) * u64::from(self.delivered))
                    .div_ceil(self.window_before.into());
                (due as u32).saturating_sub(self.sent)
            }
            Some(room) => {
                let is_safe = summary.has_advanced && lost == 0;
                room.min(
                    self.delivered.saturating_sub(self.sent).max(summary.delivered)
                        + u32::from(is_safe),
                )
            }
        };
        self.window.size = (in_flight + allowed.max((self.sent == 0).into())).max(1);
    }

    /// The threshold is lowered once, however many timeouts follow (RFC 5681 §3.1).
    pub fn time_out(&mut self, is_repeated: bool, board: &mut Scoreboard) {
        if self.state == State::Open || self.state == State::Loss && !is_repeated {
            self.undo =
                Some(Undo { window: self.window, first_retransmission: None, unexplained: 0 });
            self.reduce();
        }
        self.control.on_timeout();
        board.give_all_up();
        (self.state, self.end, self.window.size) = (State::Loss, board.next(), 1);
    }

    fn reduce(&mut self) {
        self.window =
            Window { threshold: self.control.reduced(&self.window), credit: 0, ..self.window };
        self.owes_cwr = true;
    }
}
