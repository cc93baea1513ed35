//! A filter's own steps, as code that tests the `fields`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::assembler::Condition::{Above, Equal, Unequal};
use super::assembler::Operation::{And, Subtract};
use super::assembler::Register::R0;
use super::assembler::{Assembler, Label};
use super::fields::Field;
use crate::net::rules::filter::{ACCEPT, Filter, REJECT, Side, Test};

/// Where to go if a test fails, and if it holds.
type Exits = [Label; 2];

/// Jumps if the packet matches, or a reply to it would.
pub fn jump_if_taken(code: &mut Assembler, filter: &Filter, to: Label) {
    for ends in [[0, 1], [1, 0]] {
        let rejected = code.label();
        let labels = Vec::from_iter(filter.steps().iter().map(|_| code.label()));
        let label_of = |next| match next {
            ACCEPT => to,
            REJECT => rejected,
            step => labels[step],
        };
        for (step, &label) in filter.steps().iter().zip(&labels) {
            code.bind(label);
            test(code, &step.test, ends, step.next.map(label_of));
        }
        code.jump(to);
        code.bind(rejected);
    }
}

/// `ends` says which of the packet's is to be the source, and which the destination.
fn test(code: &mut Assembler, test: &Test, ends: [usize; 2], exits @ [fails, holds]: Exits) {
    match test {
        &Test::Family { is_ipv4 } => require_family(code, is_ipv4, fails),
        &Test::Protocol(number) => {
            Field::Protocol.load(code, R0);
            code.jump_if(R0, Equal, u32::from(number), holds);
            require(code, Field::InnerProtocol, number.into()..=number.into(), fails);
        }
        Test::Net(side, net) => {
            require_family(code, net.addr().is_ipv4(), fails);
            on_side(code, *side, ends, exits, |code, end, fails| {
                require_net(code, end, net, fails)
            });
        }
        Test::Ports(side, ports) => {
            require(code, Field::HasPorts, 1..=u32::MAX, fails);
            let ports = u32::from(*ports.start())..=u32::from(*ports.end());
            on_side(code, *side, ends, exits, |code, end, fails| {
                require(code, Field::Port(end), ports.clone(), fails)
            });
        }
        Test::Len(lens) => require(code, Field::FirstSegmentLen, lens.clone(), fails),
    }
    code.jump(holds);
}

fn on_side(
    code: &mut Assembler,
    side: Side,
    [source, destination]: [usize; 2],
    [fails, holds]: Exits,
    require: impl Fn(&mut Assembler, usize, Label),
) {
    match side {
        Side::Source => return require(code, source, fails),
        Side::Destination => {}
        Side::Both => require(code, source, fails),
        Side::Either => {
            let other = code.label();
            require(code, source, other);
            code.jump(holds);
            code.bind(other);
        }
    }
    require(code, destination, fails);
}

fn require_family(code: &mut Assembler, is_ipv4: bool, otherwise: Label) {
    let version = if is_ipv4 { 4 } else { 6 };
    require(code, Field::Version, version..=version, otherwise);
}

fn require(code: &mut Assembler, field: Field, range: RangeInclusive<u32>, otherwise: Label) {
    field.load(code, R0);
    code.compute(R0, Subtract, *range.start());
    code.jump_if(R0, Above, range.end() - range.start(), otherwise);
}

fn require_net(code: &mut Assembler, end: usize, net: &IpNet, otherwise: Label) {
    let words = |address| match address {
        IpAddr::V4(address) => [address.to_bits(), 0, 0, 0],
        IpAddr::V6(address) => [96, 64, 32, 0].map(|shift| (address.to_bits() >> shift) as u32),
    };
    let masked = words(net.netmask()).into_iter().zip(words(net.network()));
    for (word, (mask, value)) in masked.take_while(|(mask, _)| *mask != 0).enumerate() {
        Field::Address(end, word).load(code, R0);
        code.compute(R0, And, mask);
        code.jump_if(R0, Unequal, value, otherwise);
    }
}
