//! The scenarios of `config/papers`, built in so that they run without a checkout.

macro_rules! papers {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../../config/papers/", $name, ".toml")))),*]
    };
}

/// Each one's name and text.
pub const PAPERS: &[(&str, &str)] = papers![
    "decbit-fixed-windows",
    "decbit-two-sources",
    "decbit-phases",
    "decbit-variants",
    "decbit-thresholds",
    "decbit-transient",
    "decbit-random-sizes",
    "cute-case-1",
    "cute-case-2",
    "cute-decrease",
    "cute-power",
    "zhang-control",
    "zhang-quench",
    "atn-thresholds",
    "atn-averages",
    "atn-rules",
    "lecture-windows",
    "lecture-aimd",
];
