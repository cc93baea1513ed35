//! What every congestion controller is, and the list of them.

use std::net::IpAddr;

use super::rate::{
    bang_bang, bpbl, constant, event_based, slotted_window, time_dependent, toe_in_water,
};
use super::window::{atn, cubic, cute, dctcp, decbit, fixed, reno, tahoe, vegas};
use crate::units::{Span, Time};
use crate::wire::bpbl::Message;
use crate::wire::{Flow, Quote};

/// The acknowledgement of one transmission.
#[derive(Clone, Copy, Debug)]
pub struct Ack {
    pub now: Time,
    pub sent_at: Time,
    /// How far the cumulative acknowledgement moved. Zero makes this a duplicate.
    pub advanced: u64,
    pub is_marked: bool,
    /// The receiver's window.
    pub credit: f64,
}

impl Ack {
    pub fn round_trip(&self) -> Span {
        self.now - self.sent_at
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Loss {
    pub now: Time,
    pub sent_at: Time,
    /// Whether a timer found it, rather than later acknowledgements.
    pub is_timeout: bool,
}

/// Windows are in packets. The defaults are those of a sender that heeds nothing.
pub trait Controller {
    fn window(&self) -> f64 {
        f64::INFINITY
    }

    /// The earliest time for the next packet.
    fn next_send(&self) -> Time {
        Time::ZERO
    }

    /// Whether three later acknowledgements show a loss. If not, only timeouts do, and the window
    /// is a range of sequence numbers rather than a count of packets in flight.
    fn has_fast_retransmit(&self) -> bool {
        true
    }

    fn on_send(&mut self, _now: Time) {}
    fn on_ack(&mut self, _ack: &Ack) {}
    fn on_loss(&mut self, _loss: &Loss) {}
    fn on_quench(&mut self, _now: Time) {}

    /// Returns whether the message was taken up.
    fn on_advice(&mut self, _now: Time, _gateway: IpAddr, _message: &Message) -> bool {
        false
    }

    /// A gateway that is due to be asked for fresh advice, and the quote to ask with.
    fn poll_request(&mut self, _now: Time) -> Option<(IpAddr, Quote)> {
        None
    }
}

#[derive(Clone, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Algorithm {
    Fixed(fixed::Params),
    Decbit(decbit::Params),
    Cute(cute::Params),
    Tahoe(tahoe::Params),
    Reno(tahoe::Params),
    Vegas(vegas::Params),
    Cubic(tahoe::Params),
    Dctcp(tahoe::Params),
    Atn(atn::Params),
    Constant(constant::Params),
    Bpbl(bpbl::Params),
    BangBang(bang_bang::Params),
    EventBased(event_based::Params),
    TimeDependent(time_dependent::Params),
    SlottedWindow(slotted_window::Params),
    ToeInWater(toe_in_water::Params),
}

impl Algorithm {
    pub fn build(&self, flow: Flow, seed: u64) -> Box<dyn Controller> {
        match *self {
            Self::Fixed(params) => Box::new(params),
            Self::Decbit(params) => Box::new(decbit::Decbit::new(params)),
            Self::Cute(params) => Box::new(cute::Cute::new(params)),
            Self::Tahoe(params) => Box::new(tahoe::Tahoe::new(params)),
            Self::Reno(params) => Box::new(reno::Reno::new(params)),
            Self::Vegas(params) => Box::new(vegas::Vegas::new(params)),
            Self::Cubic(params) => Box::new(cubic::Cubic::new(params)),
            Self::Dctcp(params) => Box::new(dctcp::Dctcp::new(params)),
            Self::Atn(params) => Box::new(atn::Atn::new(params)),
            Self::Constant(params) => Box::new(constant::Constant::new(params)),
            Self::Bpbl(params) => Box::new(bpbl::Bpbl::new(params, flow, seed)),
            Self::BangBang(params) => Box::new(bang_bang::BangBang::new(params)),
            Self::EventBased(params) => Box::new(event_based::EventBased::new(params)),
            Self::TimeDependent(params) => Box::new(time_dependent::TimeDependent::new(params)),
            Self::SlottedWindow(params) => Box::new(slotted_window::SlottedWindow::new(params)),
            Self::ToeInWater(params) => Box::new(toe_in_water::ToeInWater::new(params)),
        }
    }

    pub fn heeds_quench(&self) -> bool {
        match self {
            Self::Atn(params) => params.heeds_quench,
            Self::BangBang(_)
            | Self::EventBased(_)
            | Self::TimeDependent(_)
            | Self::SlottedWindow(_)
            | Self::ToeInWater(_) => true,
            _ => false,
        }
    }

    pub fn listens_to_icmp(&self) -> bool {
        self.heeds_quench() || matches!(self, Self::Bpbl(_))
    }
}
