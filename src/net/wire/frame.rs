//! Taking a packet out of a TAP's frame, and putting it back into one.

use super::ethernet::{MOST_TAGS, Prefix, TAG_TYPES};
use super::{Buffer, DropReason, Offload, Train, VIRTIO_HEADER_LEN, read_u16};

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
