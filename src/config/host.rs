//! The keys of a sender and of a receiver, in a scenario or on the command line.

use super::section::{Read, Section};
use super::value::{self, Parsed};
use crate::host::Algorithm;
use crate::host::rate::{
    bang_bang, bpbl, constant, event_based, slotted_window, time_dependent, toe_in_water,
};
use crate::host::transport::{DATAGRAM_LEN, credit, receiver, sender, timer};
use crate::host::window::{atn, cute, decbit, fixed, tahoe, vegas};
use crate::units::{Rate, Span};
use crate::wire::Ecn;

/// The transport's header behind those of UDP and IPv6.
pub const SMALLEST_PACKET: u16 = DATAGRAM_LEN as u16 + 48;
const MOST_CREDIT: u32 = 1 << 20;

/// It is given the packets a second that `rate` and `size` come to.
type AlgorithmReader = fn(&mut Section<'_>, f64) -> Read<Algorithm>;

pub const ALGORITHMS: &[(&str, AlgorithmReader)] = &[
    ("decbit", read_decbit),
    ("cute", read_cute),
    ("fixed", |keys, _| {
        Ok(Algorithm::Fixed(fixed::Params { window: keys.or("window", f64::INFINITY, window)? }))
    }),
    ("tahoe", |keys, _| read_tcp(keys).map(Algorithm::Tahoe)),
    ("reno", |keys, _| read_tcp(keys).map(Algorithm::Reno)),
    ("vegas", read_vegas),
    ("cubic", |keys, _| read_tcp(keys).map(Algorithm::Cubic)),
    ("dctcp", |keys, _| read_tcp(keys).map(Algorithm::Dctcp)),
    ("atn", read_atn),
    ("constant", |_, per_second| Ok(Algorithm::Constant(constant::Params { per_second }))),
    ("bpbl", read_bpbl),
    ("bang_bang", read_bang_bang),
    ("event_based", read_event_based),
    ("time_dependent", read_time_dependent),
    ("slotted_window", read_slotted_window),
    ("toe_in_water", read_toe_in_water),
];

/// Keys that only some algorithms have. The others let them be, so that `algorithm` can be swept.
const ALGORITHM_KEYS: &[&str] = &[
    "window",
    "initial_window",
    "initial_threshold",
    "increase",
    "decrease",
    "decrease_step",
    "cutoff",
    "decide_every",
    "use_all_bits",
    "integer_window",
    "pace",
    "pipe_size",
    "min_window",
    "increase_every",
    "on_timeout",
    "alpha",
    "beta",
    "heed_quench",
    "floor",
    "pause",
    "slow_down",
    "speed_up",
    "k1",
    "k2",
    "slots",
    "burst",
    "probe_interval",
];

pub fn read_sender(keys: &mut Section<'_>) -> Read<sender::Params> {
    let size = keys.or("size", 1500, value::integer(SMALLEST_PACKET..=u16::MAX))?;
    let per_second =
        keys.or("rate", Rate::mbit(100), value::rate)?.bytes_per_second() / f64::from(size);
    let read_algorithm =
        keys.or("algorithm", read_decbit as AlgorithmReader, value::choice(ALGORITHMS))?;
    let algorithm = read_algorithm(keys, per_second)?;
    keys.ignore(ALGORITHM_KEYS, &format!("has no effect on {}", <&str>::from(&algorithm)));

    // A sender that claimed ECN and ignored marks would be marked where it should be dropped.
    let is_scalable = matches!(algorithm, Algorithm::Dctcp(_));
    let ecn = match keys.or(
        "ecn",
        is_scalable || matches!(algorithm, Algorithm::Decbit(_)),
        value::boolean,
    )? {
        true if is_scalable => Ecn::Ect1,
        true => Ecn::Ect0,
        false => Ecn::NotEct,
    };
    let estimators = [("variance", timer::Estimator::Variance), ("mean", timer::Estimator::Mean)];
    let timer = timer::Params {
        estimator: keys.or("timer", timer::Estimator::Variance, value::choice(&estimators))?,
        backoff_step: keys.or("backoff", None, value::unless("double", time))?,
        margin: keys.or(
            "timer_margin",
            Span::millis(200),
            value::span(Span::micros(1)..=Span::secs(60)),
        )?,
    };
    Ok(sender::Params { algorithm, timer, ecn, size })
}

pub fn read_receiver(keys: &mut Section<'_>) -> Read<receiver::Params> {
    let windows = keys.or("reopen_every", 1, value::integer(1..=1000))?;
    let rules = [
        ("fixed", credit::Rule::Fixed),
        ("withdraw", credit::Rule::Withdraw { windows }),
        ("sample", credit::Rule::Sample),
    ];
    let rule = keys.or("credit_rule", credit::Rule::Fixed, value::choice(&rules))?;
    let most = keys.or("credit", 1 << 16, value::integer(1..=MOST_CREDIT))?;
    let initial = keys.or("initial_credit", most.min(8), value::integer(1..=most))?;
    Ok(receiver::Params {
        caches: keys.or("caching", true, value::boolean)?,
        credit: credit::Params {
            rule,
            initial: if rule == credit::Rule::Fixed { most } else { initial },
            most,
        },
    })
}

fn read_decbit(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    use decbit::Frequency::{EveryAck, OneWindow, TwoWindows};

    let factor = decbit::Decrease::Multiply(keys.or("decrease", 0.875, fraction)?);
    let step = keys.get("decrease_step", value::number(0.01..=1e6))?;
    if step.is_some() && keys.has("decrease") {
        return Err(keys.fault("decrease_step", "give this or `decrease`, not both"));
    }
    let frequencies = [("two_windows", TwoWindows), ("window", OneWindow), ("ack", EveryAck)];
    Ok(Algorithm::Decbit(decbit::Params {
        initial_window: keys.or("initial_window", 1.0, window)?,
        increase: keys.or("increase", 1.0, value::number(0.01..=1e6))?,
        decrease: step.map_or(factor, decbit::Decrease::Subtract),
        cutoff: keys.or("cutoff", 0.5, value::percentage)?,
        frequency: keys.or("decide_every", TwoWindows, value::choice(&frequencies))?,
        uses_all_bits: keys.or("use_all_bits", false, value::boolean)?,
        is_integer: keys.or("integer_window", false, value::boolean)?,
        is_paced: keys.or("pace", true, value::boolean)?,
    }))
}

fn read_cute(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    use cute::Decrease::{Binary, Gradual, Sudden};

    Ok(Algorithm::Cute(cute::Params {
        pipe_size: keys.or("pipe_size", f64::INFINITY, window)?,
        min_window: keys.or("min_window", 1.0, window)?,
        initial_window: keys.or("initial_window", 1.0, window)?,
        increase_every: keys.or(
            "increase_every",
            None,
            value::unless("window", value::integer(1..=1 << 40)),
        )?,
        decrease: keys.or(
            "on_timeout",
            Sudden,
            value::choice(&[("sudden", Sudden), ("gradual", Gradual), ("binary", Binary)]),
        )?,
    }))
}

fn read_tcp(keys: &mut Section<'_>) -> Read<tahoe::Params> {
    Ok(tahoe::Params {
        initial_window: keys.or("initial_window", 1.0, window)?,
        initial_threshold: keys.or("initial_threshold", f64::INFINITY, window)?,
    })
}

fn read_vegas(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    let alpha = keys.or("alpha", 2.0, value::number(0.0..=1e6))?;
    let beta = keys.or("beta", alpha + 2.0, value::number(alpha..=2e6))?;
    Ok(Algorithm::Vegas(vegas::Params { start: read_tcp(keys)?, alpha, beta }))
}

fn read_atn(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    Ok(Algorithm::Atn(atn::Params {
        initial_threshold: keys.or("initial_threshold", 16.0, window)?,
        heeds_quench: keys.or("heed_quench", true, value::boolean)?,
    }))
}

fn read_bpbl(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    Ok(Algorithm::Bpbl(bpbl::Params {
        per_second,
        floor: keys.or("floor", 1.0, value::number(0.01..=1e9))?,
    }))
}

fn read_bang_bang(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    Ok(Algorithm::BangBang(bang_bang::Params {
        per_second,
        pause: keys.or("pause", Span::millis(100), time)?,
    }))
}

fn read_event_based(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let (slow_down, speed_up) =
        (keys.or("slow_down", 0.9, fraction)?, keys.or("speed_up", 1.002, growth)?);
    Ok(Algorithm::EventBased(event_based::Params { per_second, slow_down, speed_up }))
}

fn read_time_dependent(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    // A hundredth of the first gap, and a sign that turns a tenth of a second after a quench.
    let k1 = keys.or("k1", Span::from_secs_f64(0.01 / per_second), time)?;
    let k2 = keys.or("k2", k1.as_secs_f64() * 10.0, value::number(0.0..=1e3))?;
    Ok(Algorithm::TimeDependent(time_dependent::Params { per_second, k1, k2 }))
}

fn read_slotted_window(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let (slots, speed_up) =
        (keys.or("slots", 32, value::integer(1..=1_000_000))?, keys.or("speed_up", 1.02, growth)?);
    Ok(Algorithm::SlottedWindow(slotted_window::Params { per_second, slots, speed_up }))
}

fn read_toe_in_water(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    Ok(Algorithm::ToeInWater(toe_in_water::Params {
        per_second,
        burst: keys.or("burst", 4, value::integer(1..=1000))?,
        probe_interval: keys.or("probe_interval", Span::millis(200), time)?,
        slow_down: keys.or("slow_down", 0.98, fraction)?,
        speed_up: keys.or("speed_up", 1.05, growth)?,
    }))
}

fn window(value: &toml::Value) -> Parsed<f64> {
    value::number(1.0..=MOST_CREDIT.into())(value)
}

fn fraction(value: &toml::Value) -> Parsed<f64> {
    value::number(0.01..=1.0)(value)
}

fn growth(value: &toml::Value) -> Parsed<f64> {
    value::number(1.0..=10.0)(value)
}

fn time(value: &toml::Value) -> Parsed<Span> {
    value::span(Span::ZERO..=Span::secs(3600))(value)
}
