//! The retransmission timer (ATN, §3.1.2).

use crate::net::units::Span;

const INITIAL: Span = Span::secs(1);
const LONGEST: Span = Span::secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub estimator: Estimator,
    /// What each timeout in a row adds (§3.1.2.2). With `None` it doubles the timer, as in TCP.
    pub backoff_step: Option<Span>,
    /// The least by which the timer exceeds the mean RTT, for a path too steady to show
    /// any variance.
    pub margin: Span,
}

/// §3.1.2.1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Estimator {
    /// Twice the mean, in which a new sample weighs a tenth.
    Mean,
    /// The mean and four deviations, in which a new sample weighs an eighth and a quarter.
    Variance,
}

pub struct Timer {
    params: Params,
    /// In seconds.
    mean: Option<f64>,
    deviation: f64,
    timeout: Span,
}

impl Timer {
    pub fn new(params: Params) -> Self {
        Self { params, mean: None, deviation: 0.0, timeout: INITIAL }
    }

    pub fn timeout(&self) -> Span {
        self.timeout
    }

    /// A sample also ends any back-off.
    pub fn add_sample(&mut self, rtt: Span) {
        let sample = rtt.as_secs_f64();
        let (mean, deviation) =
            self.mean.map_or((sample, sample / 1.5), |mean| (mean, self.deviation));
        let error = sample - mean;
        self.deviation = deviation + (error.abs() - deviation) / 4.0;
        let (mean, allowance) = match self.params.estimator {
            Estimator::Mean => (mean + error / 10.0, mean + error / 10.0),
            Estimator::Variance => (mean + error / 8.0, 4.0 * self.deviation),
        };
        self.mean = Some(mean);
        self.timeout = (Span::from_secs_f64(mean)
            + Span::from_secs_f64(allowance).max(self.params.margin))
        .min(LONGEST);
    }

    pub fn back_off(&mut self) {
        self.timeout =
            (self.timeout + self.params.backoff_step.unwrap_or(self.timeout)).min(LONGEST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_samples(estimator: Estimator, backoff_step: Option<Span>) -> Timer {
        let mut timer = Timer::new(Params { estimator, backoff_step, margin: Span::ZERO });
        timer.add_sample(Span::millis(100));
        timer.add_sample(Span::millis(180));
        timer
    }

    #[test]
    fn a_new_sample_gets_the_small_weight() {
        assert_eq!(after_samples(Estimator::Mean, None).timeout(), Span::millis(2 * 108));
        // The deviation starts at 50 ms, and moves a quarter of the way to 80.
        assert_eq!(after_samples(Estimator::Variance, None).timeout(), Span::millis(110 + 230));
    }

    #[test]
    fn back_off_doubles_or_adds() {
        for (step, expected) in [(None, 864), (Some(Span::millis(50)), 316)] {
            let mut timer = after_samples(Estimator::Mean, step);
            timer.back_off();
            timer.back_off();
            assert_eq!(timer.timeout(), Span::millis(expected));
        }
    }
}
