use std::io::Write;
use std::process::Command;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{Filter, PacketFields};
use crate::net::wire::Pool;
use crate::net::wire::fragment::Fragmenter;
use crate::net::wire::testing::{self, Sample};

const PRIMITIVES: &str = "ip; ip6; tcp; udp; icmp; icmp6; sctp; ip proto 17; ip6 proto 44; proto \\tcp; \
    host 10.0.1.2; src 10.0.2.2; dst host fd00:1::2; ip6 src host fd00:1::2; ip host 10.0.1.2 or 10.9.0.1; \
    net 10.0; src net 10.0.1.0/24; dst net fd00:2::/32; src and dst net 10.0.0.0/16; net 10.9.0.1; \
    port 5000; src port 53; udp dst port 5000; tcp port 53 or 4000; src or dst port 0x35; \
    port (53 or 4000); port not 53; not src port 53 and 4000; portrange 50-4000; \
    tcp dst portrange 6000-4500; greater 100; less 100; greater 101; less 99";

fn packets() -> Vec<Vec<u8>> {
    let pairs = [
        ("10.0.1.2", "10.0.2.2"),
        ("10.0.2.2", "10.0.1.2"),
        ("10.9.0.1", "11.0.0.1"),
        ("fd00:1::2", "fd00:2::2"),
        ("fd00:2::2", "fd00:1::2"),
    ];
    let mut all = Vec::new();
    for (src, dst) in pairs {
        for src_port in [53, 4000, 4001] {
            let sample = Sample { src_port, ..Sample::new(src, dst) };
            all.extend([sample.udp(99), sample.udp(100), sample.udp(101), sample.ping()]);
            all.push(sample.tcp_with(1, false, false, &[0; 200]));
        }
    }
    let large = testing::parse(&Sample { dont_fragment: false, ..Sample::v4() }.udp(1000));
    let (mut fragments, pool) = (Fragmenter::new(&large, 576), &mut Pool::default());
    all.extend(std::iter::from_fn(|| Some(fragments.next(pool)?.bytes().to_vec())));
    // A fragment header, and then options for the destination.
    for (next, extension) in [(44, [17, 0, 0, 1, 0, 0, 0, 9]), (60, [17, 0, 1, 4, 0, 0, 0, 0])] {
        let mut bytes = Sample::v6().udp(104);
        (bytes[5], bytes[6]) = (bytes[5] + 8, next);
        bytes.splice(40..40, extension);
        all.push(bytes);
    }
    all
}

fn expression(random: &mut Pcg64Mcg, depth: u32) -> String {
    let primitives: Vec<&str> = PRIMITIVES.split("; ").collect();
    let mut parts = vec![];
    for place in 0..random.random_range(1..4) {
        if place > 0 {
            parts.push([" and ", " or ", " &&", " ||"].choose(random).unwrap().to_string());
        }
        parts.push(["", "", "not ", "!"].choose(random).unwrap().to_string());
        parts.push(match depth > 0 && random.random_bool(0.3) {
            true => format!("({})", expression(random, depth - 1)),
            false => primitives.choose(random).unwrap().to_string(),
        });
    }
    parts.concat()
}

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
