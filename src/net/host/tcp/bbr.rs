//! BBR's first version, which is Linux's: Cardwell and others, "BBR: Congestion-Based Congestion
//! Control", and draft-cardwell-iccrg-bbr-congestion-control-00.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::control::{CongestionControl, INITIAL_WINDOW, Sample, State, Window};
use super::policing::PolicerDetector;
use crate::net::units::{Span, Time};

/// 2 / ln 2, which doubles the rate each round.
const HIGH_GAIN: f64 = 2.885;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const WINDOW_GAIN: f64 = 2.0;
const PACING_MARGIN: f64 = 0.99;
const RATE_ROUNDS: usize = 10;
/// The path is full when so many rounds have not raised the rate by a quarter.
const FLAT_ROUNDS: u32 = 3;
const RTT_LIFE: Span = Span::secs(10);
const DIP: Span = Span::millis(200);
const LEAST_WINDOW: u32 = 4;
/// The allowance for ACKs that come in batches is the most of the last 5 to 10 rounds,
/// and at most this long at the path's rate.
const BATCH_ROUNDS: u64 = 5;
const LONGEST_BATCH: f64 = 0.1;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Startup,
    Drain,
    Cruise {
        phase: usize,
        since: Time,
    },
    /// It ends at a time and after a round, counted from when the window has emptied.
    Dip {
        end: Option<(Time, u64)>,
    },
}

pub struct Bbr {
    mode: Mode,
    round: u64,
    round_ends_at: u64,
    /// The best in each of the last rounds, in segments a second.
    rates: [f64; RATE_ROUNDS],
    rates_round: u64,
    /// Until this many deliveries, a low rate is the dip's doing.
    held_back_until: u64,
    rtt: (Span, Time),
    full_rate: f64,
    flat_rounds: u32,
    pacing_rate: f64,
    policing: PolicerDetector,
    /// Since when deliveries have been ahead of the rate, how many they are, and the most excess.
    batch: (Time, f64),
    excess: [f64; 2],
    state: State,
    conserves: bool,
    saved_window: u32,
    random: Pcg64Mcg,
}

impl Bbr {
    pub fn new(now: Time, rtt: Span, seed: u64) -> Self {
        Self {
            mode: Mode::Startup,
            round: 0,
            round_ends_at: 0,
            rates: [0.0; RATE_ROUNDS],
            rates_round: 0,
            held_back_until: 0,
            rtt: (rtt, now),
            full_rate: 0.0,
            flat_rounds: 0,
            pacing_rate: HIGH_GAIN * f64::from(INITIAL_WINDOW) / rtt.as_secs_f64().max(1e-6),
            policing: PolicerDetector::default(),
            batch: (now, 0.0),
            excess: [0.0; 2],
            state: State::Open,
            conserves: false,
            saved_window: 0,
            random: Pcg64Mcg::seed_from_u64(seed),
        }
    }

    fn best_rate(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }

    fn rate(&self) -> f64 {
        self.policing.rate.unwrap_or_else(|| self.best_rate())
    }

    fn is_full(&self) -> bool {
        self.flat_rounds >= FLAT_ROUNDS
    }

    fn pacing_gain(&self) -> f64 {
        match self.mode {
            Mode::Startup => HIGH_GAIN,
            Mode::Drain => 1.0 / HIGH_GAIN,
            Mode::Cruise { phase, .. } if self.policing.rate.is_none() => CYCLE[phase],
            _ => 1.0,
        }
    }

    /// With room for the bursts at both hosts, and made even for delayed ACKs.
    fn target(&self, gain: f64, extra: f64, sample: &Sample) -> u32 {
        let path = (gain * self.rate() * self.rtt.0.as_secs_f64()).ceil() + extra;
        let probes = matches!(self.mode, Mode::Cruise { phase: 0, .. });
        (path.min(1e9) as u32 + 3 * sample.burst).next_multiple_of(2) + 2 * u32::from(probes)
    }

    fn update_rate(&mut self, sample: &Sample) {
        let Some((delivered_before, rate)) = sample.summary.rate else { return };
        let begins_round = delivered_before >= self.round_ends_at;
        if begins_round {
            (self.round, self.round_ends_at, self.conserves) =
                (self.round + 1, sample.delivered, false);
            if self.round.is_multiple_of(BATCH_ROUNDS) {
                self.excess = [0.0, self.excess[0]];
            }
        }
        self.policing.on_ack(sample, begins_round);
        if delivered_before < self.held_back_until && rate < self.best_rate() {
            return;
        }
        for round in (self.rates_round + 1..=self.round).take(RATE_ROUNDS) {
            self.rates[round as usize % RATE_ROUNDS] = 0.0;
        }
        self.rates_round = self.round;
        let best = &mut self.rates[self.round as usize % RATE_ROUNDS];
        *best = best.max(rate);
        if begins_round && !self.is_full() {
            match self.best_rate() >= 1.25 * self.full_rate {
                true => (self.full_rate, self.flat_rounds) = (self.best_rate(), 0),
                false => self.flat_rounds += 1,
            }
        }
    }

    fn update_batches(&mut self, window: u32, sample: &Sample) {
        let mut expected = (self.rate() * (sample.now - self.batch.0).as_secs_f64()).floor();
        if self.batch.1 <= expected {
            (self.batch, expected) = ((sample.now, 0.0), 0.0);
        }
        self.batch.1 += f64::from(sample.summary.delivered);
        self.excess[0] = self.excess[0].max((self.batch.1 - expected).min(window.into()));
    }

    fn cruise(&mut self, now: Time) -> Mode {
        // It may start in any phase but the one that drains.
        Mode::Cruise { phase: self.random.random_range(2..=CYCLE.len()) % CYCLE.len(), since: now }
    }

    fn update_mode(&mut self, window: &mut Window, sample: &Sample) {
        let (now, gain) = (sample.now, self.pacing_gain());
        self.mode = match self.mode {
            Mode::Startup if self.is_full() => Mode::Drain,
            Mode::Drain if sample.in_flight <= self.target(1.0, 0.0, sample) => self.cruise(now),
            Mode::Cruise { phase, since } => {
                let has_lasted = now - since > self.rtt.0;
                let is_over = match gain {
                    1.01.. => {
                        has_lasted
                            && (sample.lost > 0
                                || sample.was_in_flight >= self.target(gain, 0.0, sample))
                    }
                    ..0.99 => has_lasted || sample.was_in_flight <= self.target(1.0, 0.0, sample),
                    _ => has_lasted,
                };
                if is_over {
                    Mode::Cruise { phase: (phase + 1) % CYCLE.len(), since: now }
                } else {
                    self.mode
                }
            }
            Mode::Dip { end: None } if sample.in_flight <= LEAST_WINDOW => {
                self.round_ends_at = sample.delivered;
                Mode::Dip { end: Some((now + DIP, self.round + 1)) }
            }
            Mode::Dip { end: Some((time, round)) } if now > time && self.round >= round => {
                (self.rtt.1, window.size) = (now, window.size.max(self.saved_window));
                if self.is_full() { self.cruise(now) } else { Mode::Startup }
            }
            mode => mode,
        };
        let is_stale = now - self.rtt.1 > RTT_LIFE;
        if let Some([_, latest]) =
            sample.summary.rtts.filter(|[_, latest]| *latest < self.rtt.0 || is_stale)
        {
            self.rtt = (latest, now);
        }
        if is_stale && !matches!(self.mode, Mode::Dip { .. }) {
            self.reduced(window);
            self.mode = Mode::Dip { end: None };
        }
        if matches!(self.mode, Mode::Dip { .. }) {
            self.held_back_until = sample.delivered + u64::from(sample.in_flight);
        }
    }

    fn update_window(&mut self, window: &mut Window, sample: &Sample) {
        let (mut size, delivered) =
            (window.size.saturating_sub(sample.lost).max(1), sample.summary.delivered);
        let was = std::mem::replace(&mut self.state, sample.state);
        if sample.state == State::Recovery && was != State::Recovery {
            // For one round, it sends only as much as is delivered.
            (self.conserves, self.round_ends_at, size) =
                (true, sample.delivered, sample.in_flight + delivered);
        } else if was.is_repairing() && !sample.state.is_repairing() {
            (self.conserves, size) = (false, size.max(self.saved_window));
        }
        let gain =
            if matches!(self.mode, Mode::Startup | Mode::Drain) { HIGH_GAIN } else { WINDOW_GAIN };
        let extra = self.excess[0].max(self.excess[1]).min(self.rate() * LONGEST_BATCH);
        let target = self.target(gain, if self.is_full() { extra } else { 0.0 }, sample);
        window.size = match () {
            _ if self.conserves => size.max(sample.in_flight + delivered),
            _ if self.is_full() => (size + delivered).min(target).max(LEAST_WINDOW),
            _ if size < target || sample.delivered < INITIAL_WINDOW.into() => size + delivered,
            _ => size,
        };
        if matches!(self.mode, Mode::Dip { .. }) {
            window.size = window.size.min(LEAST_WINDOW);
        }
    }
}

impl CongestionControl for Bbr {
    fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if sample.summary.delivered == 0 {
            return;
        }
        self.update_rate(sample);
        self.update_batches(window.size, sample);
        self.update_mode(window, sample);
        let rate = self.pacing_gain() * self.rate() * PACING_MARGIN;
        if self.is_full() && rate > 0.0 || rate > self.pacing_rate {
            self.pacing_rate = rate;
        }
        self.update_window(window, sample);
    }

    /// It keeps the window, to go back to, and reduces nothing.
    fn reduced(&mut self, window: &Window) -> u32 {
        let is_cut = self.state.is_repairing() || matches!(self.mode, Mode::Dip { .. });
        self.saved_window = if is_cut { self.saved_window.max(window.size) } else { window.size };
        window.threshold
    }

    fn on_timeout(&mut self) {
        (self.state, self.full_rate) = (State::Loss, 0.0);
    }

    fn pacing_rate(&self) -> Option<f64> {
        Some(self.pacing_rate)
    }
}
