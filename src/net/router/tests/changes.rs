//! Changes under traffic lose nothing, stall nothing and bunch nothing.

use super::*;
use crate::net::queue::kinds::KINDS;

fn gaps(sent: &[Sent]) -> Vec<Span> {
    sent.windows(2).map(|pair| pair[1].at - pair[0].at).collect()
}

#[test]
fn any_kind_hands_its_queue_to_any_other_even_under_a_lower_limit() {
    for (old, new) in KINDS.iter().flat_map(|old| KINDS.iter().map(move |new| (old.name, new.name)))
    {
        let mut rig = Rig::new(&format!("rate = '120mbit'\nqueue.kind = '{old}'"));
        (0..100).for_each(|id| rig.feed(&with_id(id)));
        rig.run_until(ms(2));
        rig.change(&format!("rate = '120mbit'\nqueue = {{ kind = '{new}', limit = 60 }}"));
        rig.run_until(ms(6));
        (100..110).for_each(|id| rig.feed(&with_id(id)));
        let sent = rig.finish();
        assert!(sent.iter().map(Sent::id).eq(0..110), "{old} to {new}");
        assert!(gaps(&sent).iter().all(|&gap| gap == Span::micros(100)), "{old} to {new}");
    }
}

#[test]
fn a_new_rate_takes_over_in_the_middle_of_a_packet() {
    let mut rig = Rig::new("rate = '1kbit'");
    (0..3).for_each(|id| rig.feed(&with_id(id)));
    rig.run_until(ms(6000));
    rig.change("rate = '6mbit'");
    assert_eq!(
        rig.finish().iter().map(|sent| sent.at).collect::<Vec<_>>(),
        [6001, 6003, 6005].map(ms)
    );
}

#[test]
fn a_new_delay_is_eased_in() {
    for (old, new) in [(10, 200), (200, 10)] {
        let mut rig = Rig::new(&format!("delay = '{old}ms'"));
        rig.offer(Span::millis(1), ms(500), with_id);
        rig.change(&format!("delay = '{new}ms'"));
        rig.offer(Span::millis(1), ms(2000), with_id);
        let sent = rig.finish();
        assert_eq!((sent.len(), sent[1999].at), (2000, ms(1999 + new)));
        assert!(gaps(&sent).iter().all(|gap| (Span::micros(750)..=Span::millis(2)).contains(gap)));
    }
}

#[test]
fn counters_pass_32_bits() {
    let mut rig = Rig::new("mtu = 65535");
    let packet = Sample::v4().udp(65_000);
    for _ in 0..70_000 {
        rig.feed(&packet);
        let output = rig.network.poll_output(rig.now).unwrap();
        rig.network.finish_output(output, Ok(()));
    }
    let json = serde_json::to_string(&rig.stats(RIGHT)).unwrap();
    assert_eq!(serde_json::from_str::<PortStats>(&json).unwrap().counters.tx_bytes, 4_550_000_000);
}

#[test]
fn a_million_streams_take_no_more_memory_than_the_tables_have() {
    let mut rig = Rig::new(
        "rate = '1gbit'\nqueue.kind = 'selective'\nstreams = { key = 'flow', n = 0, advise = true }",
    );
    let mut packet = Sample::v4().udp(100);
    let peak = allocation_counter::measure(|| {
        for stream in 0..1_000_000u32 {
            packet[20..24].copy_from_slice(&stream.to_be_bytes());
            rig.feed(&packet);
            rig.now += Span::micros(1);
            while let Some(output) = rig.network.poll_output(rig.now) {
                rig.network.finish_output(output, Ok(()));
            }
        }
    });
    assert!(peak.bytes_max < 2 << 20, "{}", peak.bytes_max);
    assert!(rig.stats(RIGHT).streams.len() <= 1024 && rig.stats(RIGHT).stream_overflows > 990_000);
}

#[test]
fn a_lower_limit_spares_what_is_queued_while_packets_keep_coming() {
    let kinds = KINDS.iter().map(|kind| format!("kind = '{}'", kind.name));
    for queue in kinds.chain(["kind = 'fifo', drop = 'head'".into()]) {
        for limit in ["limit = 10", "limit_bytes = 15000"] {
            let mut rig = Rig::new(&format!("rate = '120mbit'\nqueue = {{ {queue} }}"));
            (0..166).for_each(|id| rig.feed(&with_id(id)));
            rig.change(&format!("rate = '120mbit'\nqueue = {{ {queue}, {limit} }}"));
            let urgent = |n| Sample { id: 1000 + n, ..numbered(9) }.priority(5).udp(1500);
            rig.offer(Span::micros(50), ms(30), urgent);
            assert!(rig.stats(RIGHT).queued_packets <= 11, "{queue}, {limit}");
            assert!(rig.finish().iter().map(Sent::id).take(166).eq(0..166), "{queue}, {limit}");
        }
    }
}

#[test]
fn a_new_delay_holds_at_once_on_a_quiet_line_or_when_asked() {
    let mut rig = Rig::new("");
    assert_eq!(rig.change("delay = '60s'"), []);
    rig.feed(&with_id(0));
    rig.run_until(ms(1000));
    assert_eq!(rig.change("delay = '50s'"), [(RIGHT, Span::secs(40))]);
    assert_eq!(rig.change("delay = '5ms'\nease_delay = false"), []);
    rig.feed(&with_id(1));
    assert_eq!(rig.change("delay = '3s'\nease_delay = false"), []);
    rig.feed(&with_id(2));
    let sent: Vec<_> = rig.finish().iter().map(|sent| (sent.id(), sent.at)).collect();
    assert_eq!(sent, [(0, ms(1000)), (1, ms(1005)), (2, ms(4000))]);
}

#[test]
fn a_flow_in_progress_follows_a_route_that_comes_and_goes() {
    let mut rig = Rig::new("");
    let packet = Sample { dst: "10.9.0.1".parse().unwrap(), ..Sample::v4() }.udp(100);
    for (keys, delivered) in [("", 0), ("routes = ['10.9.0.0/16']", 1), ("", 0)] {
        rig.change(keys);
        rig.feed(&packet);
        assert_eq!(rig.finish().iter().filter(|sent| sent.port == RIGHT).count(), delivered);
    }
    assert_eq!(rig.dropped(LEFT, "no_route"), 2);
}
