//! Finding the packets that carry data which the line has carried already.
//!
//! TCP and SRT show that in their headers. QUIC does not, so its repeats count as new.

use std::collections::HashSet;

use crate::net::wire::{Flow, Headers, protocol};

/// As many again are remembered from before those.
const MOST_REMEMBERED: usize = 1 << 19;
const UDP_HEADER_LEN: usize = 8;

#[derive(Default)]
pub struct RetransmissionDetector {
    srt_flows: HashSet<Flow>,
    /// Sequence numbers: the latest, and those before.
    carried: [HashSet<(Flow, u32)>; 2],
}

impl RetransmissionDetector {
    /// Takes each packet that the line has sent and not lost. Returns its flow if it is a repeat.
    pub fn note(&mut self, packet: &[u8]) -> Option<Flow> {
        let headers = Headers::read(packet).ok().filter(|headers| !headers.is_fragment())?;
        let key =
            (headers.flow, self.sequence_of_data(&headers, packet.get(headers.transport_at..)?)?);
        if self.carried[0].len() >= MOST_REMEMBERED {
            self.carried = [HashSet::new(), std::mem::take(&mut self.carried[0])];
        }
        (!self.carried[0].insert(key) || self.carried[1].contains(&key)).then_some(headers.flow)
    }

    fn sequence_of_data(&mut self, headers: &Headers, transport: &[u8]) -> Option<u32> {
        let word = |at: usize| Some(u32::from_be_bytes(*transport.get(at..)?.first_chunk()?));
        match headers.flow.protocol {
            protocol::TCP => {
                let header_len = 4 * (word(12)? >> 28) as usize;
                word(4).filter(|_| headers.len > headers.transport_at + header_len)
            }
            // SRT's control packets have the top bit. A handshake is of type 0, and then version 4 or 5.
            protocol::UDP => match word(UDP_HEADER_LEN)? {
                0x8000_0000 if matches!(word(UDP_HEADER_LEN + 16), Some(4 | 5)) => {
                    if self.srt_flows.len() < MOST_REMEMBERED {
                        self.srt_flows.insert(headers.flow);
                    }
                    None
                }
                first => {
                    (first >> 31 == 0 && self.srt_flows.contains(&headers.flow)).then_some(first)
                }
            },
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::wire::testing::Sample;

    fn datagram(first: u32, fifth: u32) -> Vec<u8> {
        let mut packet = Sample::v4().udp(100);
        packet[28..32].copy_from_slice(&first.to_be_bytes());
        packet[44..48].copy_from_slice(&fifth.to_be_bytes());
        packet
    }

    #[test]
    fn data_that_comes_again_is_a_repeat_and_an_ack_or_unknown_udp_is_not() {
        let tcp = |sequence, data: &[u8]| Sample::v4().tcp_with(sequence, false, true, data);
        let mut retransmissions = RetransmissionDetector::default();
        for (packet, is_repeat) in [
            (tcp(1, b""), false),
            (tcp(1, b""), false),
            (tcp(1, b"data"), false),
            (tcp(5, b"more"), false),
            (tcp(1, b"data"), true),
            (datagram(7, 0), false),
            (datagram(7, 0), false),
            (datagram(0x8000_0000, 5), false),
            (datagram(7, 0), false),
            (datagram(0x8002_0000, 0), false),
            (datagram(0x8002_0000, 0), false),
            (datagram(7, 0), true),
        ] {
            assert_eq!(retransmissions.note(&packet).is_some(), is_repeat);
        }
    }
}
