//! The keys of a sender and of a receiver, in a scenario or on the command line.

use std::sync::LazyLock;

use super::algorithms::{ALGORITHMS, time};
use super::transport::credit::{self, MOST_CREDIT};
use super::transport::{DATAGRAM_LEN, receiver, sender, timer};
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Rate, Span};
use crate::net::wire::Ecn;

/// The transport's header behind those of UDP and IPv6.
pub const SMALLEST_PACKET: u16 = DATAGRAM_LEN as u16 + 48;
/// An ACK over IPv4.
pub const ACK_LEN: u16 = DATAGRAM_LEN as u16 + 28;

/// Keys that only some algorithms have. The others let them be, so that `algorithm` can be swept.
static ALGORITHM_KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    ALGORITHMS
        .iter()
        .flat_map(|entry| Section::defaults(|keys| (entry.read)(keys, 1.0)).1)
        .collect()
});

/// Every key of a sender or a receiver.
pub fn all() -> Vec<&'static str> {
    [Section::defaults(read_sender).1, Section::defaults(read_receiver).1, ALGORITHM_KEYS.clone()]
        .concat()
}

pub fn read_sender(keys: &mut Section<'_>) -> Read<sender::Params> {
    let size = keys.or("size", 1500, value::integer(SMALLEST_PACKET..=u16::MAX))?;
    let per_second =
        keys.or("rate", Rate::mbit(100), value::rate)?.bytes_per_second() / f64::from(size);
    let choices: Vec<_> = ALGORITHMS.iter().map(|entry| (entry.name, entry)).collect();
    let entry = keys.or("algorithm", &ALGORITHMS[0], value::choice(&choices))?;
    let algorithm = (entry.read)(keys, per_second)?;
    keys.ignore(&ALGORITHM_KEYS, &format!("has no effect on {}", entry.name));

    let ecn = match (keys.get("ecn", value::boolean)?, algorithm.usual_ecn) {
        (Some(false), _) => Ecn::NotEct,
        (Some(true), Ecn::NotEct) => Ecn::Ect0,
        (_, usual) => usual,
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
