//! The program on each hook of an attached device, and the one on each of its TAPs.

use std::io;

use nix::libc;

use super::assembler::Condition::{Above, Equal, Unequal};
use super::assembler::Register::{self, Context, R0, R1, R2};
use super::assembler::Size::{U8, U16, U32};
use super::assembler::{Assembler, Helper, Label};
use super::fields::{self, IP_AT, unless_among};
use super::filter::jump_if_taken;
use super::gate::{Gate, Why};
use super::syscall::{Hook, Link, Program};
use crate::net::router::Selection;
use crate::net::wire::ethernet::TAG_TYPES;
use crate::sys::netlink::IfIndex;

/// In a packet's `tc_index`, it says that the packet has been through the line.
const HANDED_BACK: u32 = 0x6b6e;

/// In `struct __sk_buff`.
const PROTOCOL: (Register, i16) = (Context, 16);
const TC_INDEX: (Register, i16) = (Context, 44);

const IP_TYPES: [u16; 2] = [libc::ETH_P_IP as u16, libc::ETH_P_IPV6 as u16];

#[derive(Clone, Copy)]
pub enum Framing {
    Ethernet,
    RawIp,
}

/// One direction of an attachment.
pub struct Diverter {
    pub framing: Framing,
    pub tap: IfIndex,
    pub gate: Gate,
}

impl Diverter {
    /// It sends the IP packets that need knee out of the TAP, unless they have been handed back.
    /// Neighbour discovery passes uncounted, as do ARP and every other kind of frame.
    pub fn program(&self, selection: &Selection, fails_open: bool) -> io::Result<Program> {
        let (mut program, gate) = (start(), &self.gate);
        let code = &mut program;
        let [returned, malformed, wanted, idle, diverted, failed, pass] = code.labels();
        code.load(R0, U32, TC_INDEX);
        code.jump_if(R0, Equal, HANDED_BACK, returned);
        self.find_ip_header(code, pass);
        fields::read(code, malformed);

        gate.find(code);
        if fails_open {
            gate.jump_if_unanswered(code, failed);
        }
        selection.wanted.iter().for_each(|filter| jump_if_taken(code, filter, wanted));
        gate.jump_if_closed(code, diverted);
        match &selection.only {
            Some(only) if selection.wanted.contains(only) => {}
            Some(only) => jump_if_taken(code, only, idle),
            None => code.jump(idle),
        }
        for (label, why) in
            [(None, Why::Bypassed), (Some(idle), Why::Idle), (Some(failed), Why::FailedOpen)]
        {
            label.into_iter().for_each(|label| code.bind(label));
            gate.count_passed(code, why);
            code.jump(pass);
        }

        code.bind(wanted);
        gate.count_diverted(code);
        code.bind(diverted);
        if fails_open {
            gate.note_unread(code);
        }
        // The core says what is wrong with it, and it never comes to a port.
        code.bind(malformed);
        redirect(code, self.tap, Hook::Egress);

        code.bind(returned);
        set_index(code, 0);
        // To the next program, if there is one.
        code.bind(pass);
        code.set(R0, u32::MAX);
        code.exit();
        Program::load(program)
    }

    fn find_ip_header(&self, code: &mut Assembler, none: Label) {
        code.set(IP_AT, 0);
        if let Framing::RawIp = self.framing {
            code.load(R0, U32, PROTOCOL);
            return unless_among(code, IP_TYPES.map(|kind| kind.to_be().into()), none);
        }
        let [untagged, found] = code.labels();
        // Behind no VLAN tag, one or two. The kernel may hold one more apart from the frame.
        for header_len in [14, 18, 22] {
            code.set(IP_AT, header_len);
            code.load_from_packet(U16, IP_AT, -2);
            unless_among(code, TAG_TYPES.map(u32::from), untagged);
        }
        code.bind(untagged);
        code.jump_if(R0, Equal, u32::from(IP_TYPES[0]), found);
        code.jump_if(R0, Unequal, u32::from(IP_TYPES[1]), none);
        code.load_from_packet(U8, IP_AT, 6);
        code.jump_if(R0, Unequal, libc::IPPROTO_ICMPV6 as u32, found);
        code.load_from_packet(U8, IP_AT, 40);
        // RFC 4861 has types 133 to 137.
        code.jump_if(R0, Above, 137, found);
        code.jump_if(R0, Above, 132, none);
        code.bind(found);
    }
}

/// Has what is written to `tap` go on from where it was diverted, as the device's own.
pub fn hand_back(tap: IfIndex, device: IfIndex, hook: Hook) -> io::Result<Link> {
    let mut code = start();
    set_index(&mut code, HANDED_BACK);
    redirect(&mut code, device, hook);
    Program::load(code)?.attach(tap, Hook::Ingress)
}

fn start() -> Assembler {
    let mut code = Assembler::default();
    code.set(Context, R1);
    code
}

fn set_index(code: &mut Assembler, index: u32) {
    code.set(R0, index);
    code.store(TC_INDEX, U32, R0);
}

fn redirect(code: &mut Assembler, device: IfIndex, hook: Hook) {
    code.set(R1, device.index());
    code.set(R2, u32::from(hook == Hook::Ingress));
    code.call(Helper::Redirect);
    code.exit();
}
