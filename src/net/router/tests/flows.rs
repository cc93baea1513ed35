//! The counts of each flow, and the pages in which statistics are read.

use super::*;
use crate::net::router::Snapshot;
use crate::net::router::stats::{Listing, Tally};
use crate::results::interval::Interval;

/// The rows add up to the port's totals.
pub fn assert_rows_add_up(port: &PortStats) {
    let mut sum = Tally::default();
    port.flows.iter().for_each(|flow| sum += flow.tally);
    assert_eq!(
        (sum.tx_packets, sum.tx_bytes, sum.in_flight_bytes, sum.marked, sum.dropped, sum.ecn),
        (
            port.counters.tx_packets,
            port.counters.tx_bytes,
            port.in_flight_bytes,
            port.counters.marked,
            port.total_dropped(),
            port.ecn
        )
    );
}

fn source_ports(rig: &mut Rig) -> Vec<Option<u16>> {
    let stats = rig.stats(RIGHT);
    assert_rows_add_up(&stats);
    stats.flows.iter().map(|flow| flow.src_port).collect()
}

#[test]
fn each_flow_has_what_its_receiver_got() {
    let mut rig = Rig::new("rate = '12mbit'\nloss = '10%'\nqueue = { kind = 'codel', limit = 30 }");
    let ecn = [Ecn::NotEct, Ecn::Ect0, Ecn::Ect1];
    rig.offer(Span::micros(500), ms(3000), |n| {
        numbered(n % 3).ecn(ecn[usize::from(n % 3)]).udp(1200)
    });
    let sent = rig.finish();
    let stats = rig.stats(RIGHT);
    assert_eq!(stats.flows.len(), 3);
    for flow in &stats.flows {
        let (number, tally) = (flow.src_port.unwrap(), flow.tally);
        let got: Vec<_> = sent.iter().filter(|sent| sent.number() == number).collect();
        let packets = got.len() as u64;
        assert_eq!(
            (tally.tx_packets, tally.tx_bytes, tally.dropped),
            (packets, packets * 1200, 2000 - packets)
        );
        assert_eq!(tally.ecn.named()[usize::from(number)].1, 2000);
        // The line loses some of what the queue marked.
        let marks = got.iter().filter(|sent| sent.is_marked()).count() as u64;
        assert!((marks..=marks * 5 / 4).contains(&tally.marked) && (marks > 0) == (number > 0));
        assert!(
            (Span::millis(20)..=Span::millis(24)).contains(&tally.queue_delay_us.mean().unwrap())
        );
    }
}

#[test]
fn a_flow_that_has_ended_keeps_its_row_until_another_needs_it() {
    let mut rig = Rig::new("flow_table_size = 2\ndelay = '5s'");
    (1..=3).for_each(|number| rig.feed(&numbered(number).udp(100)));
    rig.run_until(ms(4000));
    rig.feed(&numbered(4).udp(100));
    let in_flight = source_ports(&mut rig);
    assert_eq!(in_flight, [Some(1), Some(2), None], "their packets are still in flight");
    rig.run_until(ms(60_000));
    assert_eq!(source_ports(&mut rig), [Some(1), Some(2), None]);
    rig.feed(&numbered(5).udp(100));
    assert_eq!(source_ports(&mut rig), [Some(5), Some(2), None]);
    assert_eq!(rig.stats(RIGHT).flows[2].tally.tx_packets, 3);
}

#[test]
fn a_flow_that_comes_back_to_a_new_row_is_counted_from_there_however_much_it_sends() {
    let mut rig = Rig::new("flow_table_size = 1");
    let send_at = |rig: &mut Rig, millis, flow, packets| {
        rig.run_until(ms(millis));
        (0..packets).for_each(|_| rig.feed(&numbered(flow).udp(100)));
    };
    send_at(&mut rig, 0, 1, 3);
    let before = &rig.stats(RIGHT);
    send_at(&mut rig, 2000, 2, 1);
    send_at(&mut rig, 4000, 1, 5);
    rig.run_until(ms(4500));
    let after = &rig.stats(RIGHT);
    assert_eq!([before, after].map(|port| port.flows[0].id), [Some(1), Some(3)]);
    let counted =
        Interval { before, after }.flows().map(|(_, tally)| tally.count(|it| it.tx_packets));
    assert_eq!(Vec::from_iter(counted), [5]);
}

#[test]
fn dualpi2_counts_each_of_its_queues() {
    let mut rig = Rig::new("rate = '12mbit'\nqueue = { kind = 'dualpi2', limit = 20 }");
    for (ecn, packets) in [(Ecn::Ect1, 8), (Ecn::NotEct, 20)] {
        (0..packets).for_each(|_| rig.feed(&Sample::v4().ecn(ecn).udp(1500)));
    }
    rig.finish();
    let queues = rig.stats(RIGHT).queues.into_values();
    let counts = queues.map(|queue| (queue.packets, queue.marked, queue.dropped));
    assert_eq!(Vec::from_iter(counts), [(8, 6, 0), (13, 0, 7)]);
}

#[test]
fn a_large_stream_table_is_read_in_pages_and_none_is_missed_when_it_shrinks() {
    let mut rig = Rig::new("streams = { key = 'flow', n = 0, table_size = 30000, t_e = '1s' }");
    (0..20_000).for_each(|number| rig.feed(&numbered(number).udp(100)));
    rig.run_until(ms(1500));
    (10_000..20_000).for_each(|number| rig.feed(&numbered(number).udp(100)));
    let mut snapshot = Snapshot::new(Listing::ALL);
    let mut pages = vec![rig.network.read_page(ms(1500), &mut snapshot)];
    while !snapshot.is_complete() {
        pages.push(rig.network.read_page(ms(2500), &mut snapshot));
    }
    assert_eq!(pages.len(), 4);
    assert_eq!(Snapshot::assemble(Listing::ALL, 2, pages)[RIGHT].streams.len(), 10_000);
}
