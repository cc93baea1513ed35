//! What traces say of a line, besides its capacity.

use std::fmt;
use std::sync::Arc;

use super::{Capacity, Steps};
use crate::net::units::{Span, Time};

/// What one file holds.
#[derive(Clone, Debug, Default)]
pub struct TraceFile {
    pub capacity: Capacity,
    pub measured: Measured,
    /// Where the file may not be played as its author meant.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Measured {
    pub delay: Option<Arc<Steps<Span>>>,
    /// Out of `u32::MAX`.
    pub loss: Option<Arc<Steps<u32>>>,
    /// Packets that may wait.
    pub limit: Option<Arc<Steps<u32>>>,
}

/// Each trace after a comma, with enough of its figures for a wrong file to show.
impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(steps) = &self.delay {
            let [least, most] = [steps.least(), steps.most()].map(Span::as_millis_f64);
            let mean = steps.mean(Span::as_millis_f64);
            let period = steps.period();
            write!(
                f,
                ", a trace of delay of mean {mean:.2} ms ({least:.2} to {most:.2}) over {period}"
            )?;
        }
        if let Some(steps) = &self.loss {
            let percent = |loss| 100.0 * f64::from(loss) / f64::from(u32::MAX);
            let (mean, [least, most]) =
                (steps.mean(percent), [steps.least(), steps.most()].map(percent));
            let period = steps.period();
            write!(
                f,
                ", a trace of loss of mean {mean:.2}% ({least:.2} to {most:.2}) over {period}"
            )?;
        }
        Ok(())
    }
}

/// Each trace plays from when it was set.
#[derive(Default)]
pub struct TracePlayback {
    traces: Measured,
    began: [Time; 3],
}

impl TracePlayback {
    pub fn change_to(&mut self, now: Time, new: &Measured) {
        let old = &self.traces;
        let changes = [old.delay != new.delay, old.loss != new.loss, old.limit != new.limit];
        for (began, has_changed) in self.began.iter_mut().zip(changes) {
            *began = if has_changed { now } else { *began };
        }
        self.traces = new.clone();
    }

    pub fn delay(&self, now: Time) -> Span {
        self.traces.delay.as_ref().map_or(Span::ZERO, |steps| steps.at(now - self.began[0]))
    }

    pub fn least_delay(&self) -> Span {
        self.traces.delay.as_ref().map_or(Span::ZERO, |steps| steps.least())
    }

    pub fn loss(&self, now: Time) -> f64 {
        let share = |steps: &Arc<Steps<u32>>| {
            f64::from(steps.at(now - self.began[1])) / f64::from(u32::MAX)
        };
        self.traces.loss.as_ref().map_or(0.0, share)
    }

    pub fn limit(&self, now: Time) -> Option<usize> {
        Some(self.traces.limit.as_ref()?.at(now - self.began[2]) as usize)
    }
}
