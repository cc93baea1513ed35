//! The list of congestion controllers. A new one is a file here, with its `HELP` and its `read`, and
//! a line in the list. Help, key suggestions and the tests follow from it.
//!
//! Zhang describes each reaction to source quench in a footnote of §3.2 and gives no constants, so
//! those here are knee's.

use std::fmt;
use std::sync::Arc;

use super::Controller;
use super::transport::credit::MOST_CREDIT;
use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{Read, Section};
use crate::net::units::{Span, Time};
use crate::net::wire::{Ecn, Flow};

pub struct Entry {
    pub name: &'static str,
    pub help: &'static str,
    /// It is given the packets a second that `rate` and `size` come to.
    pub read: fn(&mut Section<'_>, f64) -> Read<Algorithm>,
}

macro_rules! algorithms {
    ($($name:ident,)*) => {
        $(mod $name;)*

        /// The first is the default.
        pub const ALGORITHMS: &[Entry] =
            &[$(Entry { name: stringify!($name), help: $name::HELP, read: $name::read },)*];
    };
}

algorithms! {
    decbit,
    cute,
    fixed,
    tahoe,
    reno,
    vegas,
    cubic,
    dctcp,
    atn,
    constant,
    bpbl,
    bang_bang,
    event_based,
    time_dependent,
    slotted_window,
    toe_in_water,
}

/// A controller with its parameters, ready to be made for any flow.
#[derive(Clone)]
pub struct Algorithm {
    pub build: Arc<dyn Fn(Flow, u64) -> Box<dyn Controller> + Send + Sync>,
    /// What it sends unless told. One that claimed ECN and ignored marks would be marked where it
    /// should be dropped.
    pub usual_ecn: Ecn,
    pub heeds_quench: bool,
    pub heeds_advice: bool,
}

impl Algorithm {
    /// Each flow starts with a copy of `first`.
    fn of(first: impl Controller + Clone + Sync + 'static) -> Self {
        Self::new(move |_, _| first.clone())
    }

    fn heeding_quench(first: impl Controller + Clone + Sync + 'static) -> Self {
        Self { heeds_quench: true, ..Self::of(first) }
    }

    /// `build` is given the flow and a seed.
    fn new<C: Controller + 'static>(
        build: impl Fn(Flow, u64) -> C + Send + Sync + 'static,
    ) -> Self {
        Self {
            build: Arc::new(move |flow, seed| Box::new(build(flow, seed))),
            usual_ecn: Ecn::NotEct,
            heeds_quench: false,
            heeds_advice: false,
        }
    }

    pub fn listens_to_icmp(&self) -> bool {
        self.heeds_quench || self.heeds_advice
    }
}

impl fmt::Debug for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Algorithm").finish_non_exhaustive()
    }
}

/// Tells a new episode of congestion from more news of one that has been answered.
#[derive(Clone, Copy, Debug, Default)]
struct Episodes {
    answered_at: Time,
}

impl Episodes {
    /// Whether a packet left after the last answer. If so, the caller is to answer now.
    fn begins(&mut self, now: Time, sent_at: Time) -> bool {
        let is_new = self.is_after(sent_at);
        if is_new {
            self.answered_at = now;
        }
        is_new
    }

    fn is_after(&self, sent_at: Time) -> bool {
        sent_at >= self.answered_at
    }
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

pub(super) fn time(value: &toml::Value) -> Parsed<Span> {
    value::span(Span::ZERO..=Span::secs(3600))(value)
}
