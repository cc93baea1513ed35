//! Code that reads what the core's `PacketFields` has, and a packet's size, onto the stack.

use super::assembler::Condition::{Above, Below, Equal, Unequal};
use super::assembler::Operation::{Add, And, Divide, Multiply, ShiftRight, Subtract};
use super::assembler::Register::{self, Context, R0, R1, R2, R7, R8, R9, Stack};
use super::assembler::Size::{U8, U16, U32, U64};
use super::assembler::{Assembler, Label};
use crate::net::wire::protocol::{IPV6_FRAGMENT, SCTP, TCP, UDP};

/// In `struct __sk_buff`.
const FRAME_LEN: (Register, i16) = (Context, 0);
pub const GSO_SIZE: (Register, i16) = (Context, 176);

/// Where the IP header starts in the frame. The caller sets it.
pub const IP_AT: Register = R7;
const HEADER_LEN: Register = R8;
const IP_LEN: Register = R9;

/// Hop-by-hop options, routing, and options for the destination. A GSO packet has no others.
const EXTENSIONS: [u32; 3] = [0, 43, 60];
const MOST_EXTENSIONS: usize = 4;

#[derive(Clone, Copy)]
pub enum Field {
    Version,
    Ecn,
    Protocol,
    /// The one behind an IPv6 fragment header.
    InnerProtocol,
    Transport,
    HasPorts,
    /// The source's is the first of two.
    Port(usize),
    /// Of either end, and then one of four words.
    Address(usize, usize),
    FirstSegmentLen,
    Segments,
    LineBytes,
}

impl Field {
    const COUNT: usize = 19;

    /// The upper half of a word. The verifier does not follow values there, so it checks each test
    /// of a filter once, and not once for each way to it.
    fn place(self) -> (Register, i16) {
        let slot = match self {
            Self::Version => 0,
            Self::Ecn => 1,
            Self::Protocol => 2,
            Self::InnerProtocol => 3,
            Self::Transport => 4,
            Self::HasPorts => 5,
            Self::Port(end) => 6 + end,
            Self::Address(end, word) => 8 + 4 * end + word,
            Self::FirstSegmentLen => 16,
            Self::Segments => 17,
            Self::LineBytes => 18,
        };
        (Stack, -8 * slot as i16 - 4)
    }

    pub fn load(self, code: &mut Assembler, to: Register) {
        code.load(to, U32, self.place());
    }

    fn store(self, code: &mut Assembler, from: Register) {
        code.store(self.place(), U32, from);
    }
}

pub fn read(code: &mut Assembler, malformed: Label) {
    let [ipv6, ports, sizes] = code.labels();
    code.set(R0, 0);
    (1..=Field::COUNT as i16).for_each(|slot| code.store((Stack, -8 * slot), U64, R0));
    code.load(IP_LEN, U32, FRAME_LEN);
    code.compute(IP_LEN, Subtract, IP_AT);
    code.jump_if(IP_LEN, Below, 20, malformed);
    code.load_from_packet(U8, IP_AT, 0);
    code.set(HEADER_LEN, R0);
    code.compute(R0, ShiftRight, 4);
    Field::Version.store(code, R0);
    code.jump_if(R0, Equal, 6, ipv6);
    code.jump_if(R0, Unequal, 4, malformed);

    code.compute(HEADER_LEN, And, 15);
    code.compute(HEADER_LEN, Multiply, 4);
    code.load_from_packet(U16, IP_AT, 2);
    check_len(code, malformed);
    read_fixed_header(code, 0, 9, 12, 1);
    code.load_from_packet(U16, IP_AT, 6);
    code.compute(R0, And, 0x1fff);
    code.jump_if(R0, Unequal, 0, sizes);
    code.jump(ports);

    code.bind(ipv6);
    code.set(HEADER_LEN, 40);
    code.load_from_packet(U16, IP_AT, 4);
    code.compute(R0, Add, HEADER_LEN);
    check_len(code, malformed);
    read_fixed_header(code, 4, 6, 8, 4);
    Field::Protocol.load(code, R0);
    code.jump_if(R0, Unequal, u32::from(IPV6_FRAGMENT), ports);
    code.jump_if(IP_LEN, Equal, HEADER_LEN, sizes);
    code.load_from_packet(U8, IP_AT, 40);
    Field::InnerProtocol.store(code, R0);

    code.bind(ports);
    read_ports(code, sizes);
    code.bind(sizes);
    read_sizes(code);
}

/// Takes the length that the header claims, in `R0`. A GSO packet may be too long to have one.
fn check_len(code: &mut Assembler, malformed: Label) {
    let known = code.label();
    code.load(R1, U32, GSO_SIZE);
    code.jump_if(R1, Unequal, 0, known);
    code.jump_if(R0, Above, IP_LEN, malformed);
    code.set(IP_LEN, R0);
    code.bind(known);
    code.jump_if(HEADER_LEN, Above, IP_LEN, malformed);
}

fn read_fixed_header(
    code: &mut Assembler,
    ecn_shift: u32,
    protocol_at: i32,
    addresses_at: usize,
    words: usize,
) {
    code.load_from_packet(U8, IP_AT, 1);
    code.compute(R0, ShiftRight, ecn_shift);
    Field::Ecn.store(code, R0);
    code.load_from_packet(U8, IP_AT, protocol_at);
    for field in [Field::Protocol, Field::InnerProtocol, Field::Transport] {
        field.store(code, R0);
    }
    for word in 0..2 * words {
        code.load_from_packet(U32, IP_AT, (addresses_at + 4 * word) as i32);
        Field::Address(word / words, word % words).store(code, R0);
    }
}

fn read_ports(code: &mut Assembler, none: Label) {
    Field::Protocol.load(code, R0);
    unless_among(code, [TCP, UDP, SCTP].map(u32::from), none);
    code.set(R0, HEADER_LEN);
    code.compute(R0, Add, 4);
    code.jump_if(R0, Above, IP_LEN, none);
    Field::HasPorts.store(code, R0);
    for end in 0..2 {
        load_after_headers(code, U16, 2 * end as i32);
        Field::Port(end).store(code, R0);
    }
}

fn read_sizes(code: &mut Assembler) {
    let [transport, counted, done] = code.labels();
    code.set(R0, 1);
    Field::Segments.store(code, R0);
    Field::FirstSegmentLen.store(code, IP_LEN);
    Field::LineBytes.store(code, IP_LEN);
    code.load(R0, U32, GSO_SIZE);
    code.jump_if(R0, Equal, 0, done);

    for _ in 0..MOST_EXTENSIONS {
        Field::Transport.load(code, R0);
        unless_among(code, EXTENSIONS, transport);
        load_after_headers(code, U8, 0);
        Field::Transport.store(code, R0);
        load_after_headers(code, U8, 1);
        code.compute(R0, Add, 1);
        code.compute(R0, Multiply, 8);
        code.compute(HEADER_LEN, Add, R0);
    }
    code.bind(transport);
    Field::Transport.load(code, R1);
    code.set(R0, 8);
    code.jump_if(R1, Unequal, u32::from(TCP), counted);
    load_after_headers(code, U8, 12);
    code.compute(R0, ShiftRight, 4);
    code.compute(R0, Multiply, 4);
    code.bind(counted);
    code.compute(HEADER_LEN, Add, R0);

    let (payload, first_len, more_segments) = (R0, R1, R2);
    code.load(payload, U32, GSO_SIZE);
    code.set(first_len, payload);
    code.compute(first_len, Add, HEADER_LEN);
    code.jump_if(first_len, Above, IP_LEN, done);
    Field::FirstSegmentLen.store(code, first_len);
    code.set(more_segments, IP_LEN);
    code.compute(more_segments, Subtract, HEADER_LEN);
    code.compute(more_segments, Subtract, 1);
    code.compute(more_segments, Divide, payload);
    code.compute(HEADER_LEN, Multiply, more_segments);
    code.compute(IP_LEN, Add, HEADER_LEN);
    Field::LineBytes.store(code, IP_LEN);
    code.compute(more_segments, Add, 1);
    Field::Segments.store(code, more_segments);
    code.bind(done);
}

fn load_after_headers(code: &mut Assembler, size: super::assembler::Size, offset: i32) {
    code.set(R0, IP_AT);
    code.compute(R0, Add, HEADER_LEN);
    code.load_from_packet(size, R0, offset);
}

/// Tests `R0`.
pub fn unless_among<const N: usize>(code: &mut Assembler, values: [u32; N], to: Label) {
    let among = code.label();
    values.into_iter().for_each(|value| code.jump_if(R0, Equal, value, among));
    code.jump(to);
    code.bind(among);
}
