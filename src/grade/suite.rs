//! The cases of `config/grade`, built in so that they run without a checkout.

macro_rules! cases {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../config/grade/", $name, ".toml")))),*]
    };
}

/// Each one's name and text.
pub const SUITE: &[(&str, &str)] = cases![
    "start-up",
    "shallow-buffer",
    "deep-buffer",
    "backs-off",
    "rate-steps",
    "heeds-ce",
    "l4s",
    "bleached-ecn",
    "random-loss",
    "reordering",
    "black-hole",
    "policer",
    "aggregation",
    "long-path",
    "late-start",
    "unequal-round-trips",
    "against-cubic",
    "against-bbr",
    "short-flows",
    "call",
    "scone",
];

/// A short run on a roomy path, which shows which way the data flows, how fast, and with what ECN
/// and SCONE.
pub const PROBE: &str = "duration = '4s'
port.bottleneck = { from = 'a', to = 'b', rate = '25mbit', delay = '5ms', scone = '100gbit', queue = { kind = 'fifo', limit = 100 } }
port.back = { from = 'b', to = 'a', rate = '25mbit', delay = '5ms', scone = '100gbit', queue = { kind = 'fifo', limit = 100 } }
source.subject = { from = 'a', to = 'b', algorithm = 'cubic' }";
