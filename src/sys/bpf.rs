//! Two small programs that turn a device's packets aside and hand them back.
//!
//! Each is held by a tcx link, which the kernel takes off when its descriptor closes, however the
//! process ends. They are too short to be worth a compiler and a loader.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::libc;

use super::netlink::{DeviceInfo, IfIndex};
use crate::net::wire::ethernet::TAG_TYPES;

/// In a packet's `tc_index`, it says that the packet has been through the line.
const HANDED_BACK: i32 = 0x6b6e;

/// Offsets in `struct __sk_buff`.
const PROTOCOL: i16 = 16;
const TC_INDEX: i16 = 44;

#[derive(Clone, Copy, PartialEq)]
pub enum Hook {
    Ingress = 46,
    Egress = 47,
}

/// Sends a device's IP packets out of `tap`, unless they have been handed back. Neighbour discovery
/// passes, as do ARP and every other kind of frame.
pub fn divert(device: &DeviceInfo, hook: Hook, tap: IfIndex) -> io::Result<OwnedFd> {
    use Step::*;
    let mut steps = vec![Load(TC_INDEX), Jump(Test::Equal, HANDED_BACK, "returned")];
    if device.is_raw_ip {
        let is = |kind: i32| Jump(Test::Equal, (kind as u16).to_be().into(), "divert");
        steps.extend([Load(PROTOCOL), is(libc::ETH_P_IP), is(libc::ETH_P_IPV6)]);
    }
    // Behind no VLAN tag, one or two. The kernel may hold one more apart from the frame.
    for ether_type in [12, 16, 20].into_iter().filter(|_| device.is_ethernet) {
        let (next_header, icmpv6_type) = (ether_type + 2 + 6, ether_type + 2 + 40);
        steps.push(LoadHalf(ether_type));
        steps.extend(TAG_TYPES.map(|kind| Jump(Test::Equal, kind.into(), "tagged")));
        steps.extend([
            Jump(Test::Equal, libc::ETH_P_IP, "divert"),
            Jump(Test::Unequal, libc::ETH_P_IPV6, "pass"),
            LoadByte(next_header),
            Jump(Test::Unequal, libc::IPPROTO_ICMPV6, "divert"),
            LoadByte(icmpv6_type),
            // RFC 4861 has types 133 to 137.
            Jump(Test::Above, 137, "divert"),
            Jump(Test::Above, 132, "pass"),
            Jump(Test::Always, 0, "divert"),
            Label("tagged"),
        ]);
    }
    steps.extend([
        Pass,
        Label("divert"),
        Redirect(tap, Hook::Egress),
        Label("returned"),
        Store(TC_INDEX, 0),
        Label("pass"),
        Pass,
    ]);
    attach(device.link, hook, &steps)
}

/// Has what is written to `tap` go on from where [`divert`] took it, as the device's own.
pub fn hand_back(tap: IfIndex, device: IfIndex, hook: Hook) -> io::Result<OwnedFd> {
    attach(tap, Hook::Ingress, &[Step::Store(TC_INDEX, HANDED_BACK), Step::Redirect(device, hook)])
}

#[derive(Clone, Copy)]
enum Test {
    Always = 0x05,
    Equal = 0x15,
    Above = 0x25,
    Unequal = 0x55,
}

/// Loads go to register 0, and jumps test it.
#[derive(Clone, Copy)]
enum Step {
    Load(i16),
    LoadByte(i32),
    LoadHalf(i32),
    Store(i16, i32),
    /// To the next label of this name.
    Jump(Test, i32, &'static str),
    Label(&'static str),
    Redirect(IfIndex, Hook),
    /// To the next program, if there is one.
    Pass,
}

/// `struct bpf_insn`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    value: i32,
}

fn instruction(code: u8, [to, from]: [u8; 2], offset: i16, value: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
    Instruction { code, registers, offset, value }
}

fn assemble(steps: &[Step]) -> Vec<Instruction> {
    /// The register that holds the packet.
    const PACKET: u8 = 6;
    const REDIRECT_HELPER: i32 = 23;
    let set = |register, value| instruction(0xb7, [register, 0], 0, value);
    let exit = instruction(0x95, [0, 0], 0, 0);
    let mut program = vec![instruction(0xbf, [PACKET, 1], 0, 0)];
    let mut jumps = Vec::new();
    for &step in steps {
        match step {
            Step::Load(field) => program.push(instruction(0x61, [0, PACKET], field, 0)),
            Step::LoadByte(at) => program.push(instruction(0x30, [0, 0], 0, at)),
            Step::LoadHalf(at) => program.push(instruction(0x28, [0, 0], 0, at)),
            Step::Store(field, value) => {
                program.extend([set(0, value), instruction(0x63, [PACKET, 0], field, 0)])
            }
            Step::Jump(test, value, label) => {
                jumps.push((program.len(), label));
                program.push(instruction(test as u8, [0, 0], 0, value));
            }
            Step::Label(name) => {
                for (at, _) in jumps.extract_if(.., |(_, label)| *label == name) {
                    program[at].offset = (program.len() - at - 1) as i16;
                }
            }
            Step::Redirect(link, hook) => program.extend([
                set(1, link.index() as i32),
                set(2, (hook == Hook::Ingress).into()),
                instruction(0x85, [0, 0], 0, REDIRECT_HELPER),
                exit,
            ]),
            Step::Pass => program.extend([set(0, -1), exit]),
        }
    }
    program
}

/// The start of `bpf_attr` for `BPF_PROG_LOAD`.
#[repr(C)]
struct LoadRequest {
    kind: u32,
    len: u32,
    instructions: u64,
    licence: u64,
}

/// The start of `bpf_attr` for `BPF_LINK_CREATE`.
#[repr(C)]
struct LinkRequest {
    program: u32,
    device: u32,
    hook: u32,
    flags: u32,
}

/// Before any other program on a device of the calling thread's namespace.
fn attach(device: IfIndex, hook: Hook, steps: &[Step]) -> io::Result<OwnedFd> {
    const LOAD: i32 = 5;
    const LINK: i32 = 28;
    const CLASSIFIER: u32 = 3;
    const BEFORE: u32 = 1 << 3;
    let instructions = assemble(steps);
    let load = LoadRequest {
        kind: CLASSIFIER,
        len: instructions.len() as u32,
        instructions: instructions.as_ptr() as u64,
        licence: c"MIT OR Apache-2.0".as_ptr() as u64,
    };
    // SAFETY: the instructions and the licence that it points to outlive the call.
    let program = unsafe { request(LOAD, &load) }?;
    let link = LinkRequest {
        program: program.as_raw_fd() as u32,
        device: device.index(),
        hook: hook as u32,
        flags: BEFORE,
    };
    // SAFETY: it holds no pointer.
    unsafe { request(LINK, &link) }
}

/// # Safety
///
/// `attributes` must be what `command` takes, with any pointers in it valid, and the command must
/// be one that gives a descriptor.
unsafe fn request<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the kernel reads that many bytes, and the caller vouches for what they point to.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    };
    let descriptor = nix::errno::Errno::result(result)?;
    // SAFETY: the kernel has just made it, and nothing else has it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor as i32) })
}
