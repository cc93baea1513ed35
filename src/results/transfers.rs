//! How long fixed-size transfers took.

use std::ops::Range;

use super::reading::Totals;
use crate::net::units::Time;

/// Of those that began in the time measured.
pub fn metrics(
    transfers: &[(Range<Time>, Totals)],
    measured: Range<Time>,
) -> [(&'static str, f64); 5] {
    let begun = transfers.iter().filter(|(on, _)| measured.contains(&on.start));
    let complete = begun.clone().filter(|(_, totals)| totals.is_complete);
    let mut times: Vec<f64> = complete.map(|(on, _)| (on.end - on.start).as_millis_f64()).collect();
    times.sort_by(f64::total_cmp);
    let at = |percent: usize| {
        times
            .get((times.len() * percent).div_ceil(100).wrapping_sub(1))
            .copied()
            .unwrap_or(f64::NAN)
    };
    [
        ("completed", times.len() as f64),
        ("unfinished", (begun.count() - times.len()) as f64),
        ("completion_mean_ms", times.iter().sum::<f64>() / times.len() as f64),
        ("completion_p50_ms", at(50)),
        ("completion_p95_ms", at(95)),
    ]
}
