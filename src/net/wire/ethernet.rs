//! The Ethernet header of a packet on a TAP. It is put aside on the way in and put back on the way
//! out, so that everything between sees only IP.

use super::{Buffer, DropReason, Offload, Train, VIRTIO_HEADER_LEN, read_u16};

/// With no VLAN tag.
pub const HEADER_LEN: usize = ADDRESSES_LEN + 2;
pub const LONGEST_HEADER: usize = HEADER_LEN + MOST_TAGS * TAG_LEN;
/// The EtherTypes of IEEE 802.1Q and 802.1ad.
pub const TAG_TYPES: [u16; 2] = [0x8100, 0x88a8];
const ADDRESSES_LEN: usize = 12;
const TAG_LEN: usize = 4;
const MOST_TAGS: usize = 3;

/// All that comes before the EtherType: the two addresses, and any VLAN tags.
#[derive(Clone, Copy, Debug, Default)]
pub struct Prefix {
    bytes: [u8; LONGEST_HEADER - 2],
    tags: u8,
}

impl Prefix {
    fn len(&self) -> usize {
        ADDRESSES_LEN + usize::from(self.tags) * TAG_LEN
    }
}

/// Narrows a frame to its IP packet, and has the buffer remember what came before.
pub fn strip(frame: &mut Buffer, mut offload: Offload) -> Result<Offload, DropReason> {
    let mut prefix = Prefix::default();
    let kind_at =
        |at| frame.get(at..at + 2).map(|_| read_u16(frame, at)).ok_or(DropReason::Truncated);
    while TAG_TYPES.contains(&kind_at(prefix.len())?) && usize::from(prefix.tags) < MOST_TAGS {
        prefix.tags += 1;
    }
    let len = prefix.len();
    prefix.bytes[..len].copy_from_slice(&frame[..len]);
    frame.ethernet = prefix;
    frame.keep(len + 2..frame.len());
    if let Some(checksum) = &mut offload.checksum {
        checksum.start =
            checksum.start.checked_sub(len as u16 + 2).ok_or(DropReason::BadOffload)?;
    }
    Ok(offload)
}

/// As [`Train::write_head`] with a virtio header, and with the Ethernet header after that.
/// Returns the length of those two.
pub fn write_head(train: &Train, out: &mut Vec<u8>) -> usize {
    let prefix = &train.packet.buffer.ethernet;
    let ether_type: u16 = if train.packet.headers().is_ipv4() { 0x0800 } else { 0x86dd };
    let virtio: [u8; VIRTIO_HEADER_LEN] = train.virtio_header(prefix.len() as u16 + 2);
    out.extend(virtio);
    out.extend(&prefix.bytes[..prefix.len()]);
    out.extend(ether_type.to_be_bytes());
    train.write_head(out, false);
    VIRTIO_HEADER_LEN + prefix.len() + 2
}
