use std::io::Write;
use std::process::Command;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::samples::{PRIMITIVES, expression, packets};
use super::{Filter, PacketFields};
use crate::net::wire::testing;

#[test]
fn it_picks_the_packets_that_tcpdump_picks() {
    let (packets, mut file) = (packets(), tempfile::NamedTempFile::new().unwrap());
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut pcap = PcapWriter::with_header(Vec::new(), header).unwrap();
    for (bytes, second) in packets.iter().zip(0..) {
        let at = std::time::Duration::from_secs(second);
        pcap.write_packet(&PcapPacket::new(at, bytes.len() as u32, bytes).unwrap()).unwrap();
    }
    file.write_all(&pcap.into_inner()).unwrap();

    let random = &mut Pcg64Mcg::seed_from_u64(1);
    let drawn: Vec<String> = (0..300).map(|_| expression(random, 2)).collect();
    for text in PRIMITIVES.split("; ").chain(drawn.iter().map(String::as_str)) {
        // Its optimiser refuses a filter that nothing can match. `-Z` keeps it from changing user.
        let mut tcpdump = Command::new("tcpdump");
        tcpdump.args(["-Z", "root", "-O", "-nqttr", "-", text]).stdin(file.reopen().unwrap());
        let output = tcpdump.output().expect("tcpdump is installed");
        assert!(output.status.success(), "{text}: {}", String::from_utf8_lossy(&output.stderr));
        let lines = String::from_utf8(output.stdout).unwrap();
        let theirs: Vec<usize> =
            lines.lines().map(|line| line.split('.').next().unwrap().parse().unwrap()).collect();
        let filter: Filter = text.parse().unwrap();
        let matches = |bytes: &[u8]| {
            filter.matches(&PacketFields::of(&testing::parse(bytes), bytes.len() as u16))
        };
        let ours: Vec<usize> = (0..packets.len()).filter(|&at| matches(&packets[at])).collect();
        assert_eq!(ours, theirs, "{text}");
    }
}

#[test]
fn the_rest_is_refused_by_name() {
    let cases = [
        ("tcp[13] & 2 != 0", "\"tcp[13]\" is not in the part"),
        ("vlan 7", "\"vlan\" is not in the part"),
        ("ip broadcast", "\"broadcast\" is not in the part"),
        ("net 10.0.0.0 mask 255.0.0.0", "\"mask\" is not in the part"),
        ("host example.org", "names are not looked up"),
        ("port https", "\"https\" is not a port's number"),
        ("port 65536", "is not a port's number"),
        ("net 10.0.0.1/8", "write 10.0.0.0/8"),
        ("tcp host 10.0.0.1", "write `tcp and host ...`"),
        ("ip host ::1", "other family"),
        ("tcp udp", "needs `and` or `or`"),
        ("(tcp", "has no `)`"),
        ("tcp)", "has no `(`"),
        ("tcp and", "ends too soon"),
        (&"(".repeat(999), "32 deep"),
    ];
    for (text, cause) in cases {
        let error = text.parse::<Filter>().unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
}
