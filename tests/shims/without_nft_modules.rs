//! A library to preload, which makes the kernel refuse nftables' `socket` and `dup` expressions as
//! one without their modules does. It changes their names in what is sent.

#![expect(unsafe_code, reason = "it stands in for a function of the C library")]

use std::ffi::{c_int, c_void};

unsafe extern "C" {
    fn sendto(
        fd: c_int,
        bytes: *const u8,
        len: usize,
        flags: c_int,
        to: *const c_void,
        to_len: u32,
    ) -> isize;
}

/// # Safety
///
/// As for send(2).
#[unsafe(no_mangle)]
pub unsafe extern "C" fn send(fd: c_int, bytes: *const u8, len: usize, flags: c_int) -> isize {
    // SAFETY: the caller vouches for `len` bytes at `bytes`.
    let mut sent = unsafe { std::slice::from_raw_parts(bytes, len) }.to_vec();
    // Each is the type of the attribute that holds an expression's name, and then the name.
    for name in [&b"socket\0"[..], b"dup\0"] {
        let attribute = [&1u16.to_ne_bytes()[..], name].concat();
        while let Some(at) = sent.windows(attribute.len()).position(|found| found == attribute) {
            sent[at + 2] = b'_';
        }
    }
    // SAFETY: `sent` has `len` bytes, and there is no address.
    unsafe { sendto(fd, sent.as_ptr(), len, flags, std::ptr::null(), 0) }
}
