mod controllers;
mod table;
mod transport;

use super::transport::{receiver, sender};
use crate::config::Document;
use crate::net::host;
use crate::net::units::{Span, Time};
use crate::net::wire::Flow;
use crate::net::wire::testing::{Sample, parse};

fn ms(millis: u64) -> Time {
    Time::ZERO + Span::millis(millis)
}

fn flow() -> Flow {
    parse(&Sample::v4().udp(100)).headers().flow
}

fn sender_params(keys: &str) -> sender::Params {
    document(keys).read(host::keys::read_sender).unwrap().0
}

fn receiver_params(keys: &str) -> receiver::Params {
    document(keys).read(host::keys::read_receiver).unwrap().0
}

fn document(keys: &str) -> Document {
    Document::parse("test", keys.replace(", ", "\n")).unwrap()
}
