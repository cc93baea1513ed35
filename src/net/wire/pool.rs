//! Reused buffers, and reused cells in which segments share a packet.

use std::rc::Rc;

use derive_more::{Deref, DerefMut};

use super::buffer::Buffers;
use super::{Buffer, Packet};

const MOST_SPARE_CELLS: usize = 1 << 17;

#[derive(Default, Deref, DerefMut)]
pub struct Pool {
    #[deref]
    #[deref_mut]
    buffers: Buffers,
    /// Reference-counted cells whose packets have gone.
    cells: Vec<Rc<Packet>>,
}

impl Pool {
    /// Makes a packet shareable among its segments.
    pub fn share(&mut self, packet: Packet) -> Rc<Packet> {
        if let Some(mut cell) = self.cells.pop()
            && let Some(vacant) = Rc::get_mut(&mut cell)
        {
            *vacant = packet;
            return cell;
        }
        Rc::new(packet)
    }

    /// Gives up one share of a packet. The last share gets its buffer.
    pub fn unshare(&mut self, mut share: Rc<Packet>) -> Option<Buffer> {
        let buffer = std::mem::take(&mut Rc::get_mut(&mut share)?.buffer);
        if self.cells.len() < MOST_SPARE_CELLS {
            self.cells.push(share);
        }
        Some(buffer)
    }
}
