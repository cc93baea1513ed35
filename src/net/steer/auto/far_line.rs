//! What is known of the line that is elsewhere. Times are in seconds, and rates in bytes a second.

use super::delay::Reading;
use super::round::Round;

/// The queue that is aimed at is this, or so many packets' time, and this much of its noise.
const LEAST_TARGET: f64 = 0.003;
const TARGET_PACKETS: f64 = 1.5;
const OF_NOISE: f64 = 0.3;
/// Noise beyond that of its packets and this shows a radio link, which needs a longer queue to stay busy.
const WIRED_NOISE: f64 = 0.002;
const OF_RADIO_NOISE: f64 = 2.0;
/// The best rate is forgotten by this share in an RTT.
const FORGETTING: f64 = 0.001;
/// One step of the rate is not noise, so a round counts for at most this, and for so much of the average.
const MOST_NOISE: f64 = 0.02;
const NOISE_GAIN: f64 = 1.0 / 32.0;
/// With under this much of the target the queue is empty.
const EMPTY: f64 = 0.3;
/// How far the rate that is found moves in an RTT. It is slower where it sets the port's own line,
/// which then feeds it back.
pub const GAIN: f64 = 0.4;
pub const GAIN_IN_LOOP: f64 = 0.15;
/// A slower line shows in the RTT. Any other fall in what flows use is their own, as after a timeout,
/// and is followed only to this share in an RTT.
const FASTEST_FALL: f64 = 0.7;
pub const LEAST_RATE: f64 = 8_000.0;

#[derive(Default)]
pub struct FarLine {
    pub rtt: f64,
    /// Of the RTT: what is over the flows' base, and how much of that is a queue of ours.
    pub excess: f64,
    pub queue: f64,
    pub target: f64,
    /// The last round's length in RTTs, and what the line carried in it.
    pub rtts: f64,
    pub rate: f64,
    /// What it carried when it last had a queue.
    pub found: Option<f64>,
    /// The share that steered flows use.
    pub used: f64,
    sums_of_rates: [f64; 2],
    rise: f64,
    noise: f64,
    radio_noise: f64,
    best_rate: f64,
    arriving: f64,
}

impl FarLine {
    /// `is_paced` says that the port's own line set the round's rate.
    pub fn note(&mut self, round: &Round, reading: Reading, is_paced: bool) {
        self.rise = reading.excess - std::mem::replace(&mut self.excess, reading.excess);
        let last_rtt = std::mem::replace(&mut self.rtt, (reading.base + reading.excess).max(1e-4));
        self.rtts = (round.seconds / self.rtt).min(1.0);
        // What went into the queue was not carried.
        let carried = (1.0 - self.rise / round.seconds).clamp(0.25, 1.75);
        self.rate = if is_paced { carried * round.sent / round.seconds } else { round.rate() };
        self.arriving += (round.arrived / round.seconds - self.arriving) * GAIN * self.rtts;
        if round.rates > 0.0 {
            let ([rates, squares], kept) = (self.sums_of_rates, (1.0 - 2.0 * self.rtts).max(0.0));
            self.sums_of_rates = [rates * kept + round.rates, squares * kept + round.squared_rates];
            let least = self.used * (last_rtt / self.rtt).min(1.0) * FASTEST_FALL.powf(self.rtts);
            self.used = least.max(self.sums_of_rates[1] / self.sums_of_rates[0]);
        }
    }

    /// Senders that nothing holds send more than the line carries, and their losses stall their ACKs.
    /// So the rate leaves the one that was found only as far as both the data and the ACKs do.
    pub fn confirm_rate(&mut self, round: &Round) {
        let (by_data, by_acks) = (round.sent / round.seconds, self.rate);
        self.rate = self.found.unwrap_or(0.0).max(by_data.min(by_acks)).min(by_data.max(by_acks));
    }

    pub fn note_noise(&mut self) {
        self.noise += (self.rise.abs().min(MOST_NOISE) - self.noise) * NOISE_GAIN;
    }

    /// While the port shapes, much of the noise is of its own making. What packets explain of it goes
    /// by the best rate, or each cut would make the line seem quieter, and so lead to the next.
    pub fn set_target(&mut self, mtu: f64, is_shaping: bool) {
        let found = self.found.unwrap_or(0.0);
        self.best_rate = found.max(self.best_rate * (1.0 - FORGETTING * self.rtts));
        let packets_at = |rate: f64| TARGET_PACKETS * mtu / rate.max(self.rate).max(LEAST_RATE);
        let radio = (self.noise - packets_at(self.best_rate) - WIRED_NOISE).max(0.0);
        self.radio_noise = if is_shaping { radio.min(self.radio_noise) } else { radio };
        self.target = LEAST_TARGET.max(packets_at(found))
            + OF_NOISE * self.noise
            + OF_RADIO_NOISE * self.radio_noise;
    }

    pub fn is_radio(&self) -> bool {
        self.radio_noise > WIRED_NOISE
    }

    /// It rises only slowly beyond what comes to the port, since a backlog there can leave at any rate.
    pub fn find_rate(&mut self, may_fall: bool, gain: f64) {
        let Some(found) = self.found.as_mut().filter(|found| may_fall || self.rate > **found)
        else {
            return;
        };
        let most = (1.1 * self.arriving).max(*found * (1.0 + 0.1 * self.rtts));
        *found = (*found + gain * self.rtts * (self.rate - *found)).min(most);
    }

    pub fn is_empty(&self) -> bool {
        self.queue < EMPTY * self.target
    }

    pub fn is_over(&self, targets: f64) -> bool {
        self.queue > targets * self.target
    }
}
