//! Real lines: framing, traces, jitter and faults.

use std::io::Write;

use super::*;
use crate::config::{Compiler, ConfigFile};

pub fn times(sent: &[Sent]) -> Vec<u64> {
    sent.iter().map(|sent| sent.at.since_start().as_nanos() / 1000).collect()
}

/// 20,000 packets, a millisecond apart, over an unshaped line.
pub fn carry(keys: &str) -> (Rig, Vec<Sent>) {
    let mut rig = Rig::new(keys);
    rig.offer(Span::millis(1), ms(20_000), |id| Sample { id, ..Sample::v4() }.udp(100));
    let sent = rig.finish();
    properties::assert_conserved(&mut rig);
    (rig, sent)
}

fn traced(text: &[u8]) -> anyhow::Result<Rig> {
    traced_with(text, "")
}

pub fn traced_with(text: &[u8], keys: &str) -> anyhow::Result<Rig> {
    with_file("trace", text, keys)
}

pub fn with_file(key: &str, text: &[u8], keys: &str) -> anyhow::Result<Rig> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(text)?;
    let document = Document::parse("test", format!("{PORTS}{key} = {:?}\n{keys}", file.path()))?;
    Ok(Rig::with(&ConfigFile.check(&document)?.router))
}

#[test]
fn framing_adds_its_overhead_and_keeps_its_minimum() {
    for (overhead, expected) in
        [("'ethernet'", [84, 1622]), ("'docsis'", [64, 1582]), ("10", [50, 1560])]
    {
        let mut rig = Rig::new(&format!("rate = '8mbit'\noverhead = {overhead}"));
        [40, 1500].into_iter().for_each(|len| rig.feed(&Sample::v4().udp(len)));
        assert_eq!(times(&rig.finish()), expected);
    }
}

#[test]
fn packets_share_and_span_a_traces_opportunities_and_unused_bytes_are_lost() {
    let mut rig = traced(b"\xef\xbb\xbf# chances\r\n2\r\n\r\n5 # twice\r\n5\r\n10\r\n").unwrap();
    // 752 + 752 fill the first opportunity, 1004 and 1504 share the second, and 1004 end in the fourth.
    [748, 748, 1000, 1500, 1000].into_iter().for_each(|len| rig.feed(&Sample::v4().udp(len)));
    rig.run_until(ms(13));
    rig.feed(&Sample::v4().udp(1500));
    rig.run_until(ms(40));
    (0..2).for_each(|_| rig.feed(&Sample::v4().udp(1500)));
    assert_eq!(times(&rig.finish()), [2, 2, 5, 5, 10, 15, 40, 42].map(|millis| millis * 1000));
    assert_eq!(rig.stats(RIGHT).rate_bps, Some(4_800_000));
}

#[test]
fn a_packet_waits_in_the_queue_for_its_opportunity() {
    // 560 kbit/s on a line of 12 Mbit/s, whose opportunities all come at once.
    let offer = |keys| {
        let mut rig = traced_with("20\n".repeat(20).as_bytes(), keys).unwrap();
        rig.offer(Span::micros(21_428), ms(30_000), |_| Sample::v4().ecn(Ecn::Ect0).udp(1500));
        rig.stats(RIGHT)
    };
    let stats = offer("queue.kind = 'fifo'");
    assert!((9000.0..11_000.0).contains(&stats.queue_delay_us.unwrap().mean), "{stats:?}");
    assert!((0.046..0.048).contains(&(stats.busy_seconds / stats.capacity_seconds)), "{stats:?}");
    let marked = offer("queue = { kind = 'codel', ce_threshold = '10ms' }").counters.marked;
    assert!((600..800).contains(&marked), "half of 1400 wait over 10 ms: {marked}");
}

#[test]
fn utilisation_is_of_the_opportunities_that_have_come() {
    let mut rig = traced(b"1\n2\n3\n4\n1000\n").unwrap();
    (0..2).for_each(|id| rig.feed(&with_id(id)));
    rig.run_until(ms(500));
    let stats = rig.stats(RIGHT);
    assert_eq!(stats.busy_seconds / stats.capacity_seconds, 0.5);
}

#[test]
fn a_bad_trace_names_its_line() {
    for (text, cause) in [
        ("1\n\n1.5", ":3: \"1.5\" is not a whole number"),
        ("4\n3", ":2: 3 comes after 4"),
        ("0\n", "last time above zero"),
        ("1700000000123\n", ":1: 1700000000123 looks like a time since 1970"),
        ("1\n99999999999\n", ":2: 99999999999 ms is past the end"),
        ("BZh9\0\0\0", ":1: this is not text"),
    ] {
        let error = traced(text.as_bytes()).err().unwrap().to_string();
        assert!(error.contains(cause) && error.contains("port.right.trace"), "{error}");
    }
}

#[test]
fn a_trace_may_be_gzipped() {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(b"1\n2\n").unwrap();
    assert_eq!(traced(&packed.finish().unwrap()).unwrap().stats(RIGHT).rate_bps, Some(12_000_000));
}

#[test]
fn jitter_keeps_order_unless_asked_not_to() {
    for reorder in [false, true] {
        let (_, sent) = carry(&format!("delay = '10ms'\njitter = '3ms'\nreorder = {reorder}"));
        assert_eq!((sent.len(), sent.is_sorted_by_key(Sent::id)), (20_000, !reorder));
        let delays: Vec<Span> = sent.iter().map(|sent| sent.at - ms(sent.id().into())).collect();
        let [least, most] =
            [delays.iter().min(), delays.iter().max()].map(|delay| delay.unwrap().as_millis_f64());
        assert!((7.0..7.5).contains(&least) && (12.9..=13.0).contains(&most), "{least} {most}");
    }
}

#[test]
fn loss_is_random_or_in_bursts_and_follows_the_seed() {
    for (keys, mean_burst) in
        [("loss = '10%'", 1.0 / 0.9), ("burst_loss = { enter = '2%', leave = '18%' }", 1.0 / 0.18)]
    {
        let (mut rig, sent) = carry(keys);
        let lost = rig.dropped(RIGHT, "loss") as f64;
        let bursts = sent.windows(2).filter(|pair| pair[1].id() > pair[0].id() + 1).count() as f64;
        assert!(
            (lost / 2000.0 - 1.0).abs() < 0.15 && (lost / bursts / mean_burst - 1.0).abs() < 0.15,
            "{keys}"
        );
        assert_eq!(carry(keys).1, sent);
    }
}

#[test]
fn duplicates_are_exact_and_corruption_flips_one_bit() {
    let (mut rig, sent) = carry("duplicate = '5%'\ncorrupt = '5%'");
    let counters = rig.stats(RIGHT).counters;
    let flipped = |sent: &Sent| {
        let clean = Sample { id: sent.id(), ttl: 63, ..Sample::v4() }.udp(100);
        clean.iter().zip(&sent.bytes).map(|(a, b)| u64::from((a ^ b).count_ones())).sum::<u64>()
    };
    assert_eq!(sent.iter().map(flipped).sum::<u64>(), counters.corrupted);
    assert_eq!(
        sent.windows(2).filter(|pair| pair[0] == pair[1]).count() as u64,
        counters.duplicated
    );
    assert!(
        [counters.corrupted, counters.duplicated].iter().all(|count| (850..1100).contains(count))
    );
}

#[test]
fn an_outage_loses_what_is_sent_during_it() {
    let (mut rig, sent) = carry("outage = { every = '1s', lasts = '250ms' }");
    assert!(sent.iter().all(|sent| sent.id() % 1000 < 750));
    assert_eq!(rig.dropped(RIGHT, "outage"), 5000);
    assert_eq!(carry("down = true").1, []);
}
