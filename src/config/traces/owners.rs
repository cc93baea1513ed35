//! Each format against the program that it belongs to. The values are worked out by hand from that
//! program's reader, which each test names.

use super::parse_trace;
use crate::net::line::keys::TraceKind;
use crate::net::line::{Capacity, Rates, Steps, TraceFile};
use crate::net::units::Span;

fn read(text: &str) -> TraceFile {
    parse_trace(text, TraceKind::Rate, None).unwrap()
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

    let named = parse_trace("0 10\n1 1\n10 5\n", TraceKind::Rate, Some("s,mbit")).unwrap();
    assert_eq!(named.capacity, rates([(1000, 10_000_000), (9000, 1_000_000), (9000, 5_000_000)]));
}

/// `sch_theaterq.c` keeps each row for its own time, from the first.
#[test]
fn theaterqs_zero_stalls_and_its_minus_one_is_unlimited() {
    let stalling = read("1000000,0,10000000,0,0\n1000000,0,0,0,0\n");
    assert_eq!(stalling.capacity, rates([(1000, 10_000_000), (1000, 0)]));
    assert!(stalling.warnings[0].contains("before March 2026"));
    let unlimited = read("3000,0,-1,0,0\nkeep,delay\n1000,0,5,0,0\n");
    assert_eq!(unlimited.capacity, rates([(3, 100_000_000_000), (1, 5)]));
    let only_delay = read("1000,5,0,0,0\n");
    assert!(only_delay.capacity == rates([(1, 100_000_000_000)]) && only_delay.warnings.len() == 1);

    let extended = read("2000,7000000,0,8000,0,9,0,0,0,0\n1000,3000000,500,4000,0,9,1,0,0,0\n");
    assert_eq!(extended.capacity, rates([(2, 8000), (1, 4000)]));
    let delays = extended.measured.delay.unwrap();
    assert_eq!([0, 1, 2, 3].map(|at| delays.at(Span::millis(at))), [7, 7, 3, 7].map(Span::millis));
    assert_eq!(
        extended.warnings,
        ["knee does not play its jitter", "knee does not play its duplicates"]
    );
}

/// LeoReplayer's delay queue takes line `t / 10 ms`, modulo the number of lines.
#[test]
fn leoreplayers_first_delay_holds_from_zero_and_comes_again_after_the_last() {
    let delays =
        parse_trace("30\n0\n12\n", TraceKind::Delay, None).unwrap().measured.delay.unwrap();
    let at = [0, 9, 10, 29, 30, 40].map(|at| delays.at(Span::millis(at)));
    assert_eq!(at, [30, 30, 0, 12, 30, 0].map(Span::millis));
}

/// `netem-trace` plays each model for its duration, and a pattern `count` times, where 0 is for ever.
#[test]
fn rattans_patterns_nest_and_its_toml_is_read_as_its_json_is() {
    let file = read(
        "# Twice over, and then a gap.
         [RepeatedBwPatternConfig]
         count = 0
         [[RepeatedBwPatternConfig.pattern]]
         RepeatedBwPatternConfig.count = 2
         RepeatedBwPatternConfig.pattern = [
             { StaticBwConfig = { bw = '3Mbps', duration = '250ms' } },
             { StaticBwConfig = {} },
         ]
         [[RepeatedBwPatternConfig.pattern]]
         StaticBwConfig = { bw = '0bps', duration = '2s 500ms' }",
    );
    let (short, usual) = ((250, 3_000_000), (1000, 12_000_000));
    assert_eq!(file.capacity, rates([short, usual, short, usual, (2500, 0)]));
    assert!(file.warnings.is_empty());
    let once = read(r#"{"TraceBwConfig":{"pattern":[["1s",["1Mbps","2Mbps"]]]}}"#);
    assert!(once.warnings[0].contains("hold its last value"));
}
