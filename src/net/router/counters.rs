//! A port's counters. Each is declared here once: JSON, Prometheus, `knee stats` and the plots of a
//! recording all follow from [`Counters::ALL`].

use derive_more::AddAssign;

use serde::{Deserialize, Serialize};

pub struct Counter {
    /// Its field in JSON.
    pub name: &'static str,
    /// Its Prometheus name, between `knee_` and `_total`.
    pub metric: &'static str,
    /// Its column in the table of ports, if it has one.
    pub heading: Option<&'static str>,
    /// Whether it is plotted among the other events, once it has occurred.
    pub is_event: bool,
    pub help: &'static str,
    pub read: fn(&Counters) -> u64,
}

macro_rules! counters {
    ($($name:ident, $metric:literal, $heading:expr, $is_event:literal, $help:literal;)*) => {
        /// Packets are counted per segment, and bytes are IP bytes. The names are stable.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, AddAssign)]
        #[serde(default)]
        pub struct Counters {
            $(#[doc = $help] pub $name: u64,)*
        }

        impl Counters {
            pub const ALL: &[Counter] = &[$(Counter {
                name: stringify!($name),
                metric: $metric,
                heading: $heading,
                is_event: $is_event,
                help: $help,
                read: |counters| counters.$name,
            },)*];
        }

    };
}

// Field, metric, heading, whether it is an event, and help.
counters! {
    rx_packets, "rx_packets", Some("rx"), false, "Packets read from the port.";
    rx_bytes, "rx_bytes", None, false, "IP bytes read from the port.";
    tx_packets, "tx_packets", Some("tx"), false, "Packets written to the port.";
    tx_bytes, "tx_bytes", None, false, "IP bytes written to the port.";
    generated, "generated_packets", None, false, "Packets that the router made for the port.";
    consumed, "consumed_packets", None, false, "Packets read from the port and answered or fragmented.";
    marked, "marked_packets", Some("marked"), false, "Packets on which the queue set CE.";
    duplicated, "duplicated_packets", None, true, "Packets that the line duplicated.";
    corrupted, "corrupted_packets", None, true, "Packets that the line or a rule corrupted.";
    rewritten, "rewritten_packets", None, true, "Packets whose ECN or DSCP a rule changed.";
    delayed, "delayed_packets", None, true, "Packets that a rule delayed.";
    translated, "translated_packets", None, true, "Packets that the NAT gave a new source.";
    bypassed, "bypassed_packets", None, true, "Packets that went by the line: what `only` lets by, and knee's own resets.";
    in_kernel, "in_kernel_packets", None, true, "Packets of an attachment that never left the kernel.";
    failed_open, "failed_open_packets", None, true, "Those of them that went by because knee did not answer.";
    fail_opens, "fail_opens", None, true, "Times that the port has failed open.";
    scone_packets, "scone_packets", None, true, "SCONE packets that came to a port with `scone`.";
    scone_lowered, "scone_lowered_packets", None, true, "Those of them whose rate signal it lowered.";
    resets_sent, "resets_sent", None, true, "Segments with which a fault or a rule ended a connection.";
    quench_sent, "quench_sent", Some("quench"), true, "Source quenches about the port's traffic.";
    advice_sent, "advice_sent", Some("advice"), true, "BP-BL messages about the port's traffic.";
}
