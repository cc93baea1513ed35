//! The Ethernet header of a packet on a TAP. It is put aside on the way in and put back on the way
//! out, so that everything between sees only IP.

use super::{Buffer, DropReason, Offload, Train, VIRTIO_HEADER_LEN};

pub const HEADER_LEN: usize = 14;
/// The destination's and the source's.
pub type Addresses = [u8; 12];

/// Narrows a frame to its IP packet, and has the buffer remember its addresses.
pub fn strip(frame: &mut Buffer, mut offload: Offload) -> Result<Offload, DropReason> {
    let header: &[u8; HEADER_LEN] = frame.first_chunk().ok_or(DropReason::Truncated)?;
    frame.ethernet = *header.first_chunk().ok_or(DropReason::Truncated)?;
    frame.keep(HEADER_LEN..frame.len());
    if let Some(checksum) = &mut offload.checksum {
        checksum.start =
            checksum.start.checked_sub(HEADER_LEN as u16).ok_or(DropReason::BadOffload)?;
    }
    Ok(offload)
}

/// As [`Train::write_head`] with a virtio header, and with the Ethernet header after that.
pub fn write_head(train: &Train, out: &mut Vec<u8>) {
    let ether_type: u16 = if train.packet.headers().is_ipv4() { 0x0800 } else { 0x86dd };
    let virtio: [u8; VIRTIO_HEADER_LEN] = train.virtio_header(HEADER_LEN as u16);
    out.extend(virtio);
    out.extend(train.packet.buffer.ethernet);
    out.extend(ether_type.to_be_bytes());
    train.write_head(out, false);
}
