//! Rules, and what `only` lets by.

use super::lines::{carry, times};
use super::*;
use crate::net::wire::checksum;

fn missing(sent: &[Sent]) -> Vec<u16> {
    let got: std::collections::BTreeSet<u16> = sent.iter().map(Sent::id).collect();
    (0..20_000).filter(|id| !got.contains(id)).map(|id| id + 1).collect()
}

fn is_sound(sent: &Sent) -> bool {
    let flow = sent.headers().flow;
    match flow.protocol {
        1 => checksum::of(&[sent.transport()]) == 0,
        _ => checksum::of_transport(flow.src, flow.dst, flow.protocol, sent.transport()) == 0,
    }
}

#[test]
fn each_rule_numbers_the_packets_that_match_it() {
    let rules =
        "rule = [{ drop = [2, '5..7'] }, { drop = '3, 6..8' }, { match = 'tcp', drop = true }]";
    let (mut rig, sent) = carry(rules);
    assert_eq!(missing(&sent), [2, 3, 5, 6, 7, 8]);
    let counts: Vec<_> =
        rig.stats(RIGHT).rules.iter().map(|rule| (rule.matched, rule.dropped)).collect();
    assert_eq!((counts, rig.dropped(RIGHT, "rule")), (vec![(20_000, 4), (20_000, 2), (0, 0)], 6));
}

#[test]
fn the_segments_of_a_gso_packet_are_numbered_one_by_one() {
    let mut rig = Rig::new("rule = [{ drop = 2 }, { match = 'less 600', drop = true }]");
    let (bytes, offload, segments) = Sample::v4().gso(true, 3500, 1000);
    rig.feed_from(LEFT, &bytes, offload);
    let ids: Vec<u16> = rig.finish().iter().map(Sent::id).collect();
    assert_eq!((segments.len(), ids), (4, vec![0, 2]));
}

#[test]
fn a_share_is_seeded_and_keeps_to_its_cap() {
    let lost = missing(&carry("rule = [{ drop = '30%', most_in_a_row = 3 }]").1);
    assert_eq!(lost, missing(&carry("rule = [{ drop = '30%', most_in_a_row = 3 }]").1));
    let longest = lost.chunk_by(|a, b| a + 1 == *b).map(<[u16]>::len).max();
    assert!(longest == Some(3) && (5700..6100).contains(&lost.len()), "{longest:?} {}", lost.len());
}

#[test]
fn a_rule_holds_only_between_its_times_and_keeps_its_count_through_a_change() {
    let lost = missing(&carry("rule = [{ from = '1s', until = '1.003s', drop = true }]").1);
    assert_eq!(lost, [1001, 1002, 1003]);

    let mut rig = Rig::new("rule = [{ drop = 2 }]");
    rig.feed(&with_id(1));
    rig.change("rule = [{ ecn = 'clear' }, { drop = 2 }]");
    [2, 3].into_iter().for_each(|id| rig.feed(&with_id(id)));
    assert_eq!(Vec::from_iter(rig.finish().iter().map(Sent::id)), [1, 3]);
}

#[test]
fn delayed_flows_share_the_queue_with_the_others() {
    for (line, expected) in
        [("rate = '12mbit'", [6000, 46_000, 47_000]), ("", [5000, 45_000, 45_000])]
    {
        let mut rig = Rig::new(&format!(
            "{line}\ndelay = '5ms'\nrule = [{{ match = 'src port 1', delay = '40ms' }}]"
        ));
        [1, 1, 2].into_iter().for_each(|port| rig.feed(&numbered(port).udp(1500)));
        properties::assert_conserved(&mut rig);
        let sent = rig.finish();
        assert_eq!((sent[0].number(), times(&sent)), (2, expected.into()));
    }
}

#[test]
fn rewriting_and_corrupting_leave_every_checksum_right() {
    for sample in [Sample::v4(), Sample::v6()].map(|sample| sample.ecn(Ecn::Ect0).priority(1)) {
        let mut rig = Rig::new("rule = [{ ecn = 'clear' }, { dscp = 'af41' }, { corrupt = true }]");
        let (gso, offload, mut packets) = sample.gso(true, 2001, 1000);
        rig.feed_from(LEFT, &gso, offload);
        let lone: Vec<_> = (60..160).map(|len| sample.udp(len)).chain([sample.ping()]).collect();
        lone.iter().for_each(|packet| rig.feed(packet));
        packets.extend(lone);
        let sent = rig.finish();
        assert_eq!(sent.len(), packets.len());
        for (sent, packet) in sent.iter().zip(&packets) {
            let data_at = sent.headers().transport_at
                + if sent.headers().flow.protocol == 6 { 20 } else { 8 };
            let flips =
                sent.bytes.iter().zip(packet).skip(data_at).map(|(a, b)| (a ^ b).count_ones());
            assert_eq!(
                (sent.headers().traffic_class, flips.sum(), is_sound(sent)),
                (34 << 2, 1u32, true)
            );
        }
        let counters = rig.stats(RIGHT).counters;
        assert_eq!([counters.rewritten, counters.corrupted], [packets.len() as u64; 2]);
    }
}

#[test]
fn a_policer_passes_its_burst_and_then_its_rate() {
    // 800 kbit/s are offered.
    let (mut rig, sent) = carry("rule = [{ police = { rate = '200kbit', burst = 3000 } }]");
    assert_eq!((missing(&sent)[0], sent.len()), (40, 5029));
    assert_eq!(rig.dropped(RIGHT, "policed"), 20_000 - 5029);
}

#[test]
fn only_what_matches_and_its_replies_take_the_line() {
    let mut rig =
        Rig::new("rate = '12mbit'\ndelay = '9ms'\nonly = 'dst port 1'\nrule = [{ drop = 2 }]");
    [1, 2, 2, 1, 1].into_iter().for_each(|port| rig.feed(&numbered(port).udp(1500)));
    properties::assert_conserved(&mut rig);
    assert_eq!(times(&rig.finish()), [0, 0, 10_000, 11_000]);
    assert_eq!(rig.stats(RIGHT).counters.bypassed, 2);
}

#[test]
fn a_flow_that_only_takes_off_the_line_keeps_its_order_and_no_other_waits() {
    let line = |only| format!("rate = '12mbit'\ndelay = '20ms'\nonly = '{only}'");
    let mut rig = Rig::new(&line("port 4000"));
    for id in 0..400 {
        if id % 7 == 6 {
            rig.change(&line(["port 1", "port 4000"][usize::from(id / 7 % 3 == 1 && id < 300)]));
        }
        rig.feed(&with_id(id));
        rig.feed(&numbered(9).udp(100));
        properties::assert_conserved(&mut rig);
        rig.run_for(Span::micros(700));
    }
    let (other, moved): (Vec<_>, Vec<_>) =
        rig.finish().into_iter().partition(|it| it.number() == 9);
    assert!(moved.iter().map(|sent| sent.id()).eq(0..400));
    assert_eq!(times(&other), Vec::from_iter((0..400).map(|turn| 700 * turn)));
    assert_eq!(times(&moved)[399], 700 * 399);
}

#[test]
fn the_rules_counts_add_up_to_the_ports_through_every_change() {
    let mut rig = Rig::new("");
    let mut counts_after = |rules: &str| {
        rig.network.change_port(rig.now, RIGHT, &params(&format!("rule = [{rules}]")));
        (0..10).for_each(|id| rig.feed(&with_id(id)));
        let rows = rig.stats(RIGHT).rules;
        assert_eq!(rows.iter().map(|row| row.dropped).sum::<u64>(), rig.dropped(RIGHT, "rule"));
        Vec::from_iter(rows.iter().map(|row| (row.matched, row.dropped, row.removed)))
    };
    assert_eq!(counts_after("{ drop = true }"), [(10, 10, false)]);
    assert_eq!(counts_after("{ drop = false }"), [(20, 10, false)]);
    assert_eq!(counts_after("{ drop = 2 }"), [(30, 11, false)]);
    assert_eq!(counts_after("{ match = 'udp', drop = 1 }"), [(10, 1, false), (30, 11, true)]);
    assert_eq!(counts_after(""), [(40, 12, true)]);
}
