//! Many writes in one system call, through io_uring.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::{IoUring, opcode, types};

pub const MOST_WRITES: usize = 64;

/// One packet, in two parts.
pub struct Write<'a> {
    pub to: BorrowedFd<'a>,
    pub parts: [IoSlice<'a>; 2],
}

pub struct Ring(Box<IoUring>);

impl Ring {
    /// Fails where io_uring is forbidden, as it is in many containers.
    pub fn new() -> io::Result<Self> {
        IoUring::new(MOST_WRITES as u32).map(|ring| Self(ring.into()))
    }

    /// Makes the writes, and tells `done` the index and result of each. The descriptors must not
    /// block, so that the kernel makes each write at once, and in order.
    ///
    /// It gives the ring back only on success, since one that failed may hold writes that were
    /// never made, with pointers to bytes that will not last.
    pub fn write_all(
        mut self,
        writes: &[Write<'_>],
        mut done: impl FnMut(usize, io::Result<()>),
    ) -> io::Result<Self> {
        for (write, index) in writes.iter().zip(0..) {
            let to = types::Fd(write.to.as_raw_fd());
            let entry = opcode::Writev::new(to, write.parts.as_ptr().cast(), 2);
            // SAFETY: `IoSlice` has the layout of `iovec`. The descriptors and bytes are borrowed
            // for this whole call, which returns only once every write that the kernel took has
            // completed. Entries that it did not take go when the ring is dropped.
            unsafe { self.0.submission().push(&entry.build().user_data(index)) }
                .map_err(io::Error::other)?;
        }
        let mut pending = writes.len();
        while pending > 0 {
            let submitted = self.0.submit_and_wait(pending);
            for completion in self.0.completion() {
                let result = match completion.result() {
                    0.. => Ok(()),
                    negated => Err(io::Error::from_raw_os_error(-negated)),
                };
                done(completion.user_data() as usize, result);
                pending -= 1;
            }
            match submitted {
                Err(error)
                    if error.kind() != ErrorKind::Interrupted
                        && self.0.submission().len() == pending =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(self)
    }
}
