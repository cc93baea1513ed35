//! The Ethernet header of a packet on a TAP. It is put aside on the way in and put back on the way
//! out, so that everything between sees only IP.

/// With no VLAN tag.
pub const HEADER_LEN: usize = ADDRESSES_LEN + 2;
pub const LONGEST_HEADER: usize = HEADER_LEN + MOST_TAGS * TAG_LEN;
/// The EtherTypes of IEEE 802.1Q and 802.1ad.
pub const TAG_TYPES: [u16; 2] = [0x8100, 0x88a8];
const ADDRESSES_LEN: usize = 12;
const TAG_LEN: usize = 4;
pub(super) const MOST_TAGS: usize = 3;

/// All that comes before the EtherType: the two addresses, and any VLAN tags.
#[derive(Clone, Copy, Debug, Default)]
pub struct Prefix {
    pub(super) bytes: [u8; LONGEST_HEADER - 2],
    pub(super) tags: u8,
}

impl Prefix {
    /// As a reply would have it.
    pub(super) fn reversed(mut self) -> Self {
        self.bytes[..ADDRESSES_LEN].rotate_left(ADDRESSES_LEN / 2);
        self
    }

    pub(super) fn len(&self) -> usize {
        ADDRESSES_LEN + usize::from(self.tags) * TAG_LEN
    }
}
