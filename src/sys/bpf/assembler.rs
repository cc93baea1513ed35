//! eBPF's instructions (RFC 9669), with labels. Every jump is forward.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use derive_more::From;

/// `struct bpf_insn`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    value: i32,
}

/// A call, or a load from the packet, gives its result in `R0` and spoils those up to `R5`.
#[derive(Clone, Copy)]
pub enum Register {
    R0,
    R1,
    R2,
    R3,
    /// `struct __sk_buff`, where loads from the packet need it.
    Context = 6,
    R7,
    R8,
    R9,
    Stack,
}

#[derive(Clone, Copy, From)]
pub enum Operand {
    Register(Register),
    Number(u32),
}

#[derive(Clone, Copy)]
pub enum Size {
    U8 = 0x10,
    U16 = 0x08,
    U32 = 0x00,
    U64 = 0x18,
}

#[derive(Clone, Copy)]
pub enum Operation {
    Add = 0x00,
    Subtract = 0x10,
    Multiply = 0x20,
    Divide = 0x30,
    And = 0x50,
    ShiftRight = 0x70,
    Move = 0xb0,
}

/// The first four compare the low 32 bits, unsigned.
#[derive(Clone, Copy)]
pub enum Condition {
    Equal = 0x16,
    Unequal = 0x56,
    Above = 0x26,
    Below = 0xa6,
    WideEqual = 0x15,
    WideSignedAbove = 0x65,
}

#[derive(Clone, Copy)]
pub enum Helper {
    Time = 5,
    Processor = 8,
    Redirect = 23,
}

#[derive(Clone, Copy)]
pub struct Label(usize);

#[derive(Default)]
pub struct Assembler {
    code: Vec<Instruction>,
    /// By label, the jumps that wait for it.
    jumps: Vec<Vec<usize>>,
    /// The verifier refuses code that nothing leads to, so that is left out.
    is_unreachable: bool,
    has_long_jump: bool,
}

impl Assembler {
    pub fn label(&mut self) -> Label {
        self.jumps.push(Vec::new());
        Label(self.jumps.len() - 1)
    }

    pub fn labels<const N: usize>(&mut self) -> [Label; N] {
        [(); N].map(|()| self.label())
    }

    pub fn bind(&mut self, label: Label) {
        for at in std::mem::take(&mut self.jumps[label.0]) {
            match i16::try_from(self.code.len() - at - 1) {
                Ok(offset) => self.code[at].offset = offset,
                Err(_) => self.has_long_jump = true,
            }
            self.is_unreachable = false;
        }
    }

    pub fn jump(&mut self, to: Label) {
        self.branch(0x05, Register::R0, 0.into(), to);
        self.is_unreachable = true;
    }

    pub fn jump_if(&mut self, left: Register, is: Condition, right: impl Into<Operand>, to: Label) {
        self.branch(is as u8, left, right.into(), to);
    }

    /// On all 64 bits. A number is sign-extended.
    pub fn compute(&mut self, to: Register, operation: Operation, with: impl Into<Operand>) {
        self.with_operand(0x07 | operation as u8, to, with.into());
    }

    pub fn set(&mut self, to: Register, from: impl Into<Operand>) {
        self.compute(to, Operation::Move, from);
    }

    pub fn load(&mut self, to: Register, size: Size, (base, offset): (Register, i16)) {
        self.emit(0x61 | size as u8, [to as u8, base as u8], offset, 0);
    }

    pub fn store(&mut self, (base, offset): (Register, i16), size: Size, from: Register) {
        self.emit(0x63 | size as u8, [base as u8, from as u8], offset, 0);
    }

    /// In the host's byte order. Beyond the packet's end, the program ends and the packet passes.
    pub fn load_from_packet(&mut self, size: Size, base: Register, offset: i32) {
        self.emit(0x40 | size as u8, [0, base as u8], 0, offset);
    }

    /// Adds atomically, and leaves what was there before in `amount`.
    pub fn fetch_add(&mut self, (base, offset): (Register, i16), amount: Register) {
        self.emit(0xdb, [base as u8, amount as u8], offset, 1);
    }

    /// The address of the one value in an array `map`.
    pub fn point_at(&mut self, to: Register, map: BorrowedFd<'_>) {
        const MAP_VALUE: u8 = 2;
        self.emit(0x18, [to as u8, MAP_VALUE], 0, map.as_raw_fd());
        self.emit(0, [0, 0], 0, 0);
    }

    pub fn call(&mut self, helper: Helper) {
        self.emit(0x85, [0, 0], 0, helper as i32);
    }

    /// With the verdict in `R0`.
    pub fn exit(&mut self) {
        self.emit(0x95, [0, 0], 0, 0);
        self.is_unreachable = true;
    }

    pub fn finish(self) -> io::Result<Vec<Instruction>> {
        match self.has_long_jump {
            true => Err(io::ErrorKind::ArgumentListTooLong.into()),
            false => Ok(self.code),
        }
    }

    fn branch(&mut self, code: u8, left: Register, right: Operand, to: Label) {
        if !self.is_unreachable {
            self.jumps[to.0].push(self.code.len());
            self.with_operand(code, left, right);
        }
    }

    fn with_operand(&mut self, code: u8, to: Register, operand: Operand) {
        match operand {
            Operand::Register(from) => self.emit(code | 0x08, [to as u8, from as u8], 0, 0),
            Operand::Number(number) => self.emit(code, [to as u8, 0], 0, number as i32),
        }
    }

    fn emit(&mut self, code: u8, [to, from]: [u8; 2], offset: i16, value: i32) {
        let registers =
            if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
        if !self.is_unreachable {
            self.code.push(Instruction { code, registers, offset, value });
        }
    }
}
