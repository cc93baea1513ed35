//! Reused buffers, so that steady forwarding never allocates.

use std::ops::{Deref, DerefMut, Range};

use super::{VIRTIO_HEADER_LEN, ethernet};

/// The largest size holds a whole read: a virtio header, an Ethernet header and the longest IP packet.
const SIZES: [usize; 10] = [128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768, LARGEST];
const LARGEST: usize = VIRTIO_HEADER_LEN + ethernet::LONGEST_HEADER + u16::MAX as usize + 1;
/// Idle buffers beyond this go back to the allocator.
const MOST_SPARE_BYTES: usize = 64 << 20;

/// Storage of a fixed size, of which one range is in use.
#[derive(Debug, Default)]
pub struct Buffer {
    storage: Box<[u8]>,
    used: Range<usize>,
    /// That of the frame that the contents came in, if they came from a TAP.
    pub(super) ethernet: ethernet::Prefix,
}

impl Buffer {
    /// Narrows the buffer to a range of its present contents.
    pub fn keep(&mut self, range: Range<usize>) {
        self.used = self.used.start + range.start..self.used.start + range.end;
    }

    pub fn capacity(&self) -> usize {
        self.storage.len()
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.storage[self.used.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.used.clone()]
    }
}

/// Idle buffers by size. The last one returned is the first one reused, while it is in cache.
#[derive(Default)]
pub struct Buffers {
    spare: [Vec<Box<[u8]>>; SIZES.len()],
    spare_bytes: usize,
}

impl Buffers {
    /// A buffer of `len` stale bytes, for the caller to overwrite.
    pub fn take(&mut self, len: usize) -> Buffer {
        self.take_spare(len).unwrap_or_else(|| Buffer {
            storage: vec![0; SIZES[size_for(len)]].into(),
            used: 0..len,
            ethernet: Default::default(),
        })
    }

    /// As [`Self::take`], if that needs no allocation.
    pub fn take_spare(&mut self, len: usize) -> Option<Buffer> {
        let storage = self.spare[size_for(len)].pop()?;
        self.spare_bytes -= storage.len();
        Some(Buffer { storage, used: 0..len, ethernet: Default::default() })
    }

    /// A buffer that any read from a device fits in.
    pub fn take_largest(&mut self) -> Buffer {
        self.take(LARGEST)
    }

    /// A buffer holding the parts end to end.
    pub fn concat(&mut self, parts: &[&[u8]]) -> Buffer {
        let mut buffer = self.take(parts.iter().map(|part| part.len()).sum());
        let mut at = 0;
        for part in parts {
            buffer[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        buffer
    }

    /// Moves the contents to the smallest buffer that holds them.
    pub fn shrink(&mut self, buffer: Buffer) -> Buffer {
        if SIZES[size_for(buffer.len())] == buffer.capacity() {
            return buffer;
        }
        let smaller = Buffer { ethernet: buffer.ethernet, ..self.concat(&[&buffer]) };
        self.give(buffer);
        smaller
    }

    pub fn give(&mut self, buffer: Buffer) {
        self.spare_bytes += buffer.capacity();
        self.spare[size_for(buffer.capacity())].push(buffer.storage);
        if self.spare_bytes > MOST_SPARE_BYTES {
            self.trim();
        }
    }

    pub fn give_any(&mut self, buffer: Option<Buffer>) {
        if let Some(buffer) = buffer {
            self.give(buffer);
        }
    }

    /// Frees buffers of the size that holds the most, so that what one burst left behind cannot
    /// keep the other sizes out.
    #[cold]
    fn trim(&mut self) {
        while self.spare_bytes > MOST_SPARE_BYTES
            && let Some(fullest) =
                (0..SIZES.len()).max_by_key(|&size| self.spare[size].len() * SIZES[size])
        {
            self.spare[fullest].pop();
            self.spare_bytes -= SIZES[fullest];
        }
    }
}

fn size_for(len: usize) -> usize {
    (len.div_ceil(SIZES[0]).next_power_of_two().ilog2() as usize).min(SIZES.len() - 1)
}
