//! Each format against the program that it belongs to. The values are worked out by hand from that
//! program's reader, which each test names.

use super::parse_trace;
use crate::line::keys::Wanted;
use crate::line::{Capacity, Rates, Steps, TraceFile};
use crate::units::Span;

fn read(text: &str) -> TraceFile {
    parse_trace(text, Wanted::Rate, None).unwrap()
}

/// From milliseconds and bits a second.
pub fn rates<const N: usize>(rows: [(u64, u64); N]) -> Capacity {
    let steps = Steps::new(rows.map(|(millis, rate)| (Span::millis(millis), rate))).unwrap();
    Capacity::Rates(Rates::new(steps).unwrap().into())
}

/// `sim/env.py` sends at a row's rate until that row's time. It starts at the second row, and
/// wraps to it.
#[test]
fn pensieves_rate_holds_for_the_interval_that_ends_at_its_time() {
    let text = "0 99\n1 10\n10 1\n10.5 0\n11 10\n";
    let expected = [(1000, 10_000_000), (9000, 1_000_000), (500, 0), (500, 10_000_000)];
    assert_eq!(read(text).capacity, rates(expected));
    let mean = read("0 10\n1 10\n10 1\n11 10\n").capacity.mean_rate().unwrap();
    assert_eq!(mean.as_bits_per_second(), 29_000_000 / 11);
    assert_eq!(read("0 4\n").capacity, rates([(1000, 4_000_000)]));

    let named = parse_trace("0 10\n1 1\n10 5\n", Wanted::Rate, Some("s,mbit")).unwrap();
    assert_eq!(named.capacity, rates([(1000, 10_000_000), (9000, 1_000_000), (9000, 5_000_000)]));
}
