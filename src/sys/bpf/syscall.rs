//! `bpf(2)`: programs, their links to devices, and memory that they share with knee.
//!
//! The kernel takes a tcx link off when its descriptor closes, however the process ends.

use std::io;
use std::num::NonZero;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use nix::libc;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::assembler::Assembler;
use crate::sys::netlink::IfIndex;

#[derive(Clone, Copy, PartialEq)]
pub enum Hook {
    Ingress = 46,
    Egress = 47,
}

#[derive(Clone, Copy)]
enum Command {
    CreateMap = 0,
    Load = 5,
    #[cfg(feature = "internals")]
    TestRun = 10,
    CreateLink = 28,
    UpdateLink = 29,
}

pub struct Program(OwnedFd);

pub struct Link(OwnedFd);

/// An array map with one value, of so many words.
pub struct SharedWords {
    map: OwnedFd,
    words: NonNull<[AtomicU64]>,
}

impl Program {
    pub(super) fn load(code: Assembler) -> io::Result<Self> {
        #[repr(C)]
        struct Attributes {
            kind: u32,
            len: u32,
            instructions: u64,
            licence: u64,
        }
        const CLASSIFIER: u32 = 3;
        let instructions = code.finish()?;
        let mut attributes = Attributes {
            kind: CLASSIFIER,
            len: instructions.len() as u32,
            instructions: instructions.as_ptr() as u64,
            licence: c"MIT OR Apache-2.0".as_ptr() as u64,
        };
        // SAFETY: the instructions and the licence that it points to outlive the call.
        unsafe { open(Command::Load, &mut attributes) }.map(Self)
    }

    /// Before any other program on a device of the calling thread's namespace.
    pub fn attach(&self, device: IfIndex, hook: Hook) -> io::Result<Link> {
        const BEFORE: u32 = 1 << 3;
        let mut attributes = [self.0.as_raw_fd() as u32, device.index(), hook as u32, BEFORE];
        // SAFETY: it holds no pointer.
        unsafe { open(Command::CreateLink, &mut attributes) }.map(Link)
    }

    /// Whether it would redirect an Ethernet frame, which is a GSO packet unless `gso_size` is 0.
    #[cfg(feature = "internals")]
    pub fn redirects(&self, frame: &[u8], gso_size: u16) -> io::Result<bool> {
        #[derive(Default)]
        #[repr(C)]
        struct Attributes {
            program: u32,
            verdict: u32,
            frame_lens: [u32; 2],
            frames: [u64; 2],
            repeats_and_time: [u32; 2],
            context_lens: [u32; 2],
            contexts: [u64; 2],
        }
        const REDIRECT: u32 = 7;
        let mut context = [0u32; 48];
        context[super::fields::GSO_SIZE.1 as usize / 4] = gso_size.into();
        let mut attributes = Attributes {
            program: self.0.as_raw_fd() as u32,
            frame_lens: [frame.len() as u32, 0],
            frames: [frame.as_ptr() as u64, 0],
            context_lens: [size_of_val(&context) as u32, 0],
            contexts: [context.as_ptr() as u64, 0],
            ..Attributes::default()
        };
        // SAFETY: the frame and the context outlive the call, and it asks for neither back.
        unsafe { request(Command::TestRun, &mut attributes) }?;
        Ok(attributes.verdict == REDIRECT)
    }
}

impl Link {
    /// Each packet meets the old program or the new one.
    pub fn replace_program(&self, program: &Program) -> io::Result<()> {
        let mut attributes = [self.0.as_raw_fd(), program.0.as_raw_fd()];
        // SAFETY: it holds no pointer.
        unsafe { request(Command::UpdateLink, &mut attributes) }.map(drop)
    }
}

impl SharedWords {
    /// They start as zero.
    pub fn new(count: NonZero<usize>) -> io::Result<Self> {
        const ARRAY: u32 = 2;
        const MAPPABLE: u32 = 1 << 10;
        let len = count.saturating_mul(const { NonZero::new(size_of::<u64>()).expect("8") });
        let mut attributes = [ARRAY, size_of::<u32>() as u32, len.get() as u32, 1, MAPPABLE];
        // SAFETY: it holds no pointer.
        let map = unsafe { open(Command::CreateMap, &mut attributes) }?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the place, so nothing is overlaid.
        let start = unsafe { mmap(None, len, access, MapFlags::MAP_SHARED, &map, 0) }?;
        Ok(Self { map, words: NonNull::slice_from_raw_parts(start.cast(), count.get()) })
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping starts at a page and lasts as long as `self`. Programs write only
        // whole words of it.
        unsafe { self.words.as_ref() }
    }
}

impl AsFd for SharedWords {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}

// SAFETY: it owns its mapping, which holds only atomics.
unsafe impl Send for SharedWords {}
// SAFETY: the same.
unsafe impl Sync for SharedWords {}

impl Drop for SharedWords {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every borrow of it has ended.
        let _ = unsafe { munmap(self.words.cast(), size_of_val(self.words())) };
    }
}

/// # Safety
///
/// `attributes` must be the start of what `command` takes, with any pointers in it valid.
unsafe fn request<T>(command: Command, attributes: &mut T) -> io::Result<i32> {
    let (command, attributes) = (command as i32, std::ptr::from_mut(attributes));
    // SAFETY: the kernel touches that many bytes, and the caller vouches for what they point to.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) };
    Ok(nix::errno::Errno::result(result)? as i32)
}

/// # Safety
///
/// As [`request`], and the command must be one that gives a descriptor.
unsafe fn open<T>(command: Command, attributes: &mut T) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the request, so the kernel has just made the descriptor.
    unsafe { request(command, attributes).map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}
