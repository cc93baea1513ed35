//! Each algorithm's rules, step by step.

use super::*;
use crate::net::host::{Ack, Controller, Loss};

fn controller(keys: &str) -> Box<dyn Controller> {
    sender_params(keys).algorithm.build.clone()(flow(), 1)
}

fn ack(sent_at: Time, now: Time, is_marked: bool) -> Ack {
    Ack { now, sent_at, advanced: 1, is_marked, credit: 100.0 }
}

/// The distinct windows that a run of events leads through: `.` is an ACK, `x` a marked
/// one, `t` a timeout, `f` a fast retransmit and `q` a quench. Each is about a new packet.
fn windows(keys: &str, events: &str) -> Vec<f64> {
    let mut controller = controller(keys);
    let mut windows = vec![controller.window()];
    for (event, step) in events.chars().zip(0..) {
        let (sent_at, now) = (ms(step * 10), ms(step * 10 + 10));
        match event {
            '.' | 'x' => controller.on_ack(&ack(sent_at, now, event == 'x')),
            't' | 'f' => controller.on_loss(&Loss { now, sent_at, is_timeout: event == 't' }),
            _ => controller.on_quench(now),
        }
        windows.push((controller.window() * 1000.0).round() / 1000.0);
    }
    windows.dedup();
    windows
}

#[test]
fn decbit_waits_two_windows_and_judges_by_the_second() {
    let keys = "algorithm = 'decbit', initial_window = 4";
    // Four at first; then four ignored and five judged; then five ignored and six judged.
    assert_eq!(windows(keys, concat!("x...", "xxxx", "xx...", ".....", "xxx..")), [4.0, 5.0, 6.0]);
    assert_eq!(
        windows(keys, concat!("x...", "xxxx", "xx...", ".....", "xxx...")),
        [4.0, 5.0, 6.0, 5.25]
    );
    assert_eq!(windows(keys, "t"), [4.0, 1.0]);
}

#[test]
fn decbit_spreads_its_window_over_the_rtt_unless_told_not_to() {
    for (keys, expected) in [("", ms(125)), (", pace = false", ms(100))] {
        let mut controller = controller(&format!("algorithm = 'decbit', initial_window = 4{keys}"));
        controller.on_ack(&ack(ms(0), ms(100), false));
        controller.on_send(ms(100));
        assert_eq!(controller.next_send(), expected);
    }
}

#[test]
fn a_repeated_timeout_leaves_the_threshold_alone() {
    for algorithm in ["tahoe", "reno", "cubic", "dctcp"] {
        let keys = format!("algorithm = '{algorithm}', initial_window = 10");
        assert_eq!(windows(&keys, "ttt...."), [10.0, 1.0, 2.0, 3.0, 4.0, 5.0], "{algorithm}");
    }
    // After progress, a timeout is a new one.
    assert_eq!(
        windows("algorithm = 'reno', initial_window = 10", "t...t.."),
        [10.0, 1.0, 2.0, 3.0, 4.0, 1.0, 2.0, 2.5]
    );
}

#[test]
fn cubic_forgets_its_plateau_after_a_timeout() {
    let events = format!("t{}", ".".repeat(69 + 100));
    let last = *windows("algorithm = 'cubic', initial_window = 100", &events).last().unwrap();
    // A second on the way to a plateau of 100 would have taken it past 78.
    assert!((70.0..72.0).contains(&last), "{last}");
}

#[test]
fn decbits_rejected_variants() {
    let with = |keys, events| {
        windows(&format!("algorithm = 'decbit', initial_window = 6, {keys}"), events)
    };
    assert_eq!(with("decide_every = 'ack'", ".x"), [6.0, 7.0, 6.125]);
    assert_eq!(with("decrease_step = 1", "xxxxxx"), [6.0, 5.0]);
    assert_eq!(with("decrease = 0.8, integer_window = true", "xxxxxx"), [6.0, 4.0]);
    assert_eq!(with("cutoff = '25%'", "xx...."), [6.0, 5.25]);
    assert_eq!(
        with("use_all_bits = true", concat!("......", "xxxxxx", "x......")),
        [6.0, 7.0, 6.125]
    );
}

#[test]
fn cute_rises_to_its_pipe_size_and_falls_by_its_policy() {
    assert_eq!(windows("algorithm = 'cute'", "....."), [1.0, 2.0, 3.0]);
    assert_eq!(windows("algorithm = 'cute', pipe_size = 3", "............t"), [1.0, 2.0, 3.0, 1.0]);
    assert_eq!(windows("algorithm = 'cute', increase_every = 1", "..."), [1.0, 2.0, 3.0, 4.0]);
    for (policy, after) in [("sudden", 1.0), ("gradual", 8.0), ("binary", 4.0)] {
        let keys = format!("algorithm = 'cute', initial_window = 9, on_timeout = '{policy}'");
        assert_eq!(windows(&keys, "t"), [9.0, after]);
    }
}

#[test]
fn tahoe_starts_over_where_reno_halves() {
    assert_eq!(
        windows("algorithm = 'tahoe', initial_window = 6", "t...."),
        [6.0, 1.0, 2.0, 3.0, 3.333, 3.633]
    );
    assert_eq!(
        windows("algorithm = 'reno', initial_window = 8", "f.xt"),
        [8.0, 4.0, 4.25, 2.125, 1.0]
    );
}

#[test]
fn losses_from_one_window_get_one_answer() {
    let mut reno = controller("algorithm = 'reno', initial_window = 16");
    for step in 0..5 {
        reno.on_loss(&Loss { now: ms(100 + step), sent_at: ms(step), is_timeout: false });
    }
    assert_eq!(reno.window(), 8.0);
}

#[test]
fn vegas_keeps_between_two_and_four_packets_queued() {
    let mut vegas = controller("algorithm = 'vegas', initial_window = 20, initial_threshold = 2");
    let mut now = Time::ZERO;
    let after = [100, 105, 115, 150].map(|rtt| {
        let sent_at = now;
        now += Span::millis(rtt);
        vegas.on_ack(&ack(sent_at, now, false));
        vegas.window().round()
    });
    assert_eq!(after, [21.0, 22.0, 22.0, 21.0]);
}

#[test]
fn atn_begins_a_phase_on_a_timeout_or_a_quench() {
    let keys = "algorithm = 'atn', initial_threshold = 4";
    assert_eq!(windows(keys, "......."), [1.0, 2.0, 3.0, 4.0]);
    for signal in ["t", "q"] {
        assert_eq!(
            windows(keys, &format!("........{signal}...")),
            [1.0, 2.0, 3.0, 4.0, 5.0, 1.0, 2.0]
        );
    }
}

/// Packets sent in each tenth of a second at a top rate of 1,000 a second.
fn pace(keys: &str, quenches_at: &[u64]) -> Vec<u32> {
    let mut controller = controller(&format!("rate = '12mbit', {keys}"));
    let mut counts = vec![0; 10];
    for millis in 0..1000 {
        quenches_at
            .iter()
            .filter(|&&at| at == millis)
            .for_each(|_| controller.on_quench(ms(millis)));
        while controller.next_send() <= ms(millis) {
            controller.on_send(ms(millis));
            counts[millis as usize / 100] += 1;
        }
    }
    counts
}

#[test]
fn the_reactions_to_quench() {
    assert_eq!(pace("algorithm = 'constant'", &[100]), [100; 10]);
    assert_eq!(pace("algorithm = 'bang_bang'", &[100])[..3], [100, 0, 100]);
    assert_eq!(
        pace("algorithm = 'event_based', slow_down = 0.5, speed_up = 1", &[100])[..3],
        [100, 50, 50]
    );
    assert_eq!(
        pace("algorithm = 'slotted_window', slots = 100, speed_up = 1", &[50; 20])[..3],
        [100, 80, 80]
    );

    let timed = pace("algorithm = 'time_dependent'", &[100]);
    assert!(timed[1] < 90 && timed[2] < 90 && timed[5] == 100, "{timed:?}");

    // A calm interval earns a probe of four, and a calm probe a faster rate. A quenched one holds it.
    let toe =
        "algorithm = 'toe_in_water', slow_down = 0.5, speed_up = 1.5, probe_interval = '100ms'";
    let (calm, cold) = (pace(toe, &[0]), pace(toe, &[0, 250]));
    assert_eq!(calm[..3], [50, 50, 54]);
    assert!(calm[3] > 75 && cold[3] == 50, "{calm:?} {cold:?}");
}

/// The paper's own argument (§5.4), in which both users get one signal at one time.
#[test]
fn integer_windows_lock_at_ten_and_six_where_real_ones_converge() {
    let cycle = |is_integer: bool| {
        let keys = format!(
            "algorithm = 'decbit', decide_every = 'ack', decrease = 0.8, integer_window = {is_integer}"
        );
        let mut users =
            [10, 6].map(|window| controller(&format!("{keys}, initial_window = {window}")));
        let step = |_| {
            let is_marked = users.iter().map(|user| user.window().round()).sum::<f64>() > 15.5;
            users.each_mut().map(|user| {
                user.on_ack(&ack(ms(0), ms(1), is_marked));
                user.window().round()
            })
        };
        (0..99).map(step).collect::<Vec<_>>().split_off(96)
    };
    assert_eq!(cycle(true), [[8.0, 4.0], [9.0, 5.0], [10.0, 6.0]]);
    assert!(cycle(false).iter().all(|[a, b]| a == b));
}
