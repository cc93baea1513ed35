//! Filters and packets for tests that compare two ways to apply a filter.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64Mcg;

use crate::net::wire::Pool;
use crate::net::wire::fragment::Fragmenter;
use crate::net::wire::testing::{self, Sample};

pub const PRIMITIVES: &str = "ip; ip6; tcp; udp; icmp; icmp6; sctp; ip proto 17; ip6 proto 44; proto \\tcp; \
    host 10.0.1.2; src 10.0.2.2; dst host fd00:1::2; ip6 src host fd00:1::2; ip host 10.0.1.2 or 10.9.0.1; \
    net 10.0; src net 10.0.1.0/24; dst net fd00:2::/32; src and dst net 10.0.0.0/16; net 10.9.0.1; \
    port 5000; src port 53; udp dst port 5000; tcp port 53 or 4000; src or dst port 0x35; \
    port (53 or 4000); port not 53; not src port 53 and 4000; portrange 50-4000; \
    tcp dst portrange 6000-4500; greater 100; less 100; greater 101; less 99";

pub fn packets() -> Vec<Vec<u8>> {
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

pub fn expression(random: &mut Pcg64Mcg, depth: u32) -> String {
    let primitives: Vec<&str> = PRIMITIVES.split("; ").collect();
    let mut parts = vec![];
    for place in 0..random.random_range(1..4) {
        if place > 0 {
            parts.push(
                [" and ", " or ", " &&", " ||"].choose(random).expect("a choice").to_string(),
            );
        }
        parts.push(["", "", "not ", "!"].choose(random).expect("a choice").to_string());
        parts.push(match depth > 0 && random.random_bool(0.3) {
            true => format!("({})", expression(random, depth - 1)),
            false => primitives.choose(random).expect("a choice").to_string(),
        });
    }
    parts.concat()
}
