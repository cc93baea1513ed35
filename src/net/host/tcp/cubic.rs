//! CUBIC (RFC 9438), in whole segments.

use super::control::{CongestionControl, LEAST_THRESHOLD, Sample, Window};
use super::hystart::HyStart;
use crate::net::units::Time;

const C: f64 = 0.4;
const BETA: f64 = 717.0 / 1024.0;
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
/// With no plateau to aim for, Linux grows by at least one segment in so many.
const SLOWEST_FIRST_GROWTH: f64 = 20.0;

#[derive(Default)]
pub struct Cubic {
    hystart: HyStart,
    plateau: Option<f64>,
    epoch: Option<Epoch>,
}

struct Epoch {
    began: Time,
    origin: f64,
    seconds_to_origin: f64,
    reno_window: f64,
}

impl CongestionControl for Cubic {
    fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if window.is_in_slow_start() && self.hystart.finds_the_path_full(window.size, sample) {
            window.threshold = window.size;
        }
        let left = if sample.may_grow { window.slow_start(sample.summary.delivered) } else { 0 };
        if left == 0 {
            return;
        }
        let size = f64::from(window.size);
        let origin = self.plateau.map_or(size, |plateau| plateau.max(size));
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            began: sample.now,
            origin,
            seconds_to_origin: ((origin - size) / C).cbrt(),
            reno_window: size,
        });
        epoch.reno_window += ALPHA * f64::from(left) / size;
        let ahead =
            (sample.now - epoch.began + sample.least_rtt).as_secs_f64() - epoch.seconds_to_origin;
        let cubic = epoch.origin + (C * ahead.powi(3)).trunc();
        let gap = (cubic.max(epoch.reno_window.floor()) - size).max(0.01);
        let slowest = if self.plateau.is_none() { SLOWEST_FIRST_GROWTH } else { f64::MAX };
        window.creep(left, (size / gap).clamp(2.0, slowest) as u32);
    }

    fn reduced(&mut self, window: &Window) -> u32 {
        let size = f64::from(window.size);
        // Fast convergence (§4.7): a flow that is losing ground gives up more.
        let is_losing = self.plateau.is_some_and(|plateau| size < plateau);
        self.plateau = Some(if is_losing { (size * (1.0 + BETA) / 2.0).floor() } else { size });
        self.epoch = None;
        ((size * BETA) as u32).max(LEAST_THRESHOLD)
    }

    /// §4.8.
    fn on_timeout(&mut self) {
        *self = Self::default();
    }
}
