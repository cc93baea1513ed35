//! `steer`, with senders that would fill any queue.

mod hosts;

use hosts::{Connection, run};

use super::{RIGHT, Rig};
use crate::net::steer::Exemption;
use crate::net::units::Span;

fn line(mbit: u32) -> String {
    format!("rate = '{mbit}mbit'\nqueue.kind = 'steer'")
}

fn started(mbit: u32, connections: &mut [Connection]) -> Rig {
    let mut rig = Rig::new(&line(mbit));
    connections.iter().for_each(|connection| connection.open(&mut rig));
    run(&mut rig, connections, Span::secs(3));
    rig
}

fn alike(count: u16, rtt_ms: u64) -> Vec<Connection> {
    (0..count).map(|number| Connection::new(1000 + number, rtt_ms)).collect()
}

/// Checks for a full line with under 1 ms and two packets of queue. Returns the flows' rates.
#[track_caller]
fn hold_the_knee(rig: &mut Rig, connections: &mut [Connection], mbit: u32) -> Vec<f64> {
    let before = rig.stats(RIGHT);
    let rates = run(rig, connections, Span::secs(2));
    let (after, mbit) = (rig.stats(RIGHT), f64::from(mbit));
    let delay = after.waits.mean_since(&before.waits).unwrap().as_millis_f64();
    let carried: f64 = rates.iter().sum();
    assert!(carried > 0.98 * mbit && delay < 1.0 + 24.0 / mbit, "{carried} Mbit/s at {delay} ms");
    assert_eq!(after.all_dropped(), before.all_dropped());
    rates
}

#[test]
fn the_line_is_full_and_the_queue_is_short() {
    for (mbit, rtt_ms, flows) in [(2, 100, 1), (20, 5, 1), (20, 20, 4), (20, 100, 4), (100, 20, 16)]
    {
        let connections = &mut alike(flows, rtt_ms);
        hold_the_knee(&mut started(mbit, connections), connections, mbit);
    }
}

/// The packets of far flows can come in clumps, which a window cannot spread, and then miss the aim of 2.2 ms.
#[track_caller]
fn fill_the_line(connections: &mut [Connection], most_delay: Span) -> Vec<f64> {
    let rig = &mut started(20, connections);
    let before = rig.stats(RIGHT).waits;
    let rates = run(rig, connections, Span::secs(2));
    let delay = rig.stats(RIGHT).waits.mean_since(&before).unwrap();
    assert!(rates.iter().sum::<f64>() > 19.6 && delay < most_delay, "{rates:?} Mbit/s at {delay}");
    rates
}

#[test]
fn many_far_flows_fill_the_line_with_a_somewhat_longer_queue() {
    fill_the_line(&mut alike(8, 100), Span::millis(3));
}

#[test]
fn near_and_far_flows_get_the_same() {
    let connections = &mut [Connection::new(1, 10), Connection::new(2, 100)];
    let rates = hold_the_knee(&mut started(20, connections), connections, 20);
    assert!((0.8..1.25).contains(&(rates[0] / rates[1])), "{rates:?}");
}

#[test]
fn it_follows_the_rate_the_flows_and_the_delay() {
    let connections = &mut alike(4, 40);
    let (rig, ten_rtts) = (&mut started(10, connections), Span::millis(400));
    for mbit in [100, 10] {
        rig.change(&line(mbit));
        // What a tenfold fall leaves in the queue takes nine RTTs to drain.
        run(rig, connections, ten_rtts * if mbit == 10 { 2 } else { 1 });
        hold_the_knee(rig, connections, mbit);
    }
    connections[2..].iter_mut().for_each(|connection| connection.is_sending = false);
    run(rig, connections, ten_rtts);
    hold_the_knee(rig, connections, 10);
    connections.iter_mut().for_each(|connection| connection.rtt = Span::millis(120));
    run(rig, connections, ten_rtts * 5);
    hold_the_knee(rig, connections, 10);
}

#[test]
fn every_scale_is_steered_without_moving_the_edge_back() {
    for scale in 0..=14 {
        let connections = &mut [Connection::with_syn(scale, Vec::new())];
        let rig = &mut started(10, connections);
        if scale <= 11 {
            hold_the_knee(rig, connections, 10);
        } else {
            let window = rig.stats(RIGHT).flows[0].window_bytes.unwrap();
            assert!(window <= 1 << 17 && connections[0].lowered_acks > 0, "{window}");
        }
    }
}

#[test]
fn flows_with_no_timestamps_are_timed_by_the_edge_of_their_windows() {
    let connections = &mut [Connection::new(1, 10), Connection::new(2, 100)];
    connections.iter_mut().for_each(|connection| connection.has_timestamps = false);
    let rates = fill_the_line(connections, Span::millis(4));
    assert!((0.8..1.25).contains(&(rates[0] / rates[1])), "{rates:?}");
}

#[test]
fn a_syn_that_is_repeated_after_its_answer_changes_nothing() {
    let (rig, connections) = (&mut Rig::new(&line(10)), &mut alike(1, 20));
    connections[0].open(rig);
    connections[0].send_syn(rig);
    run(rig, connections, Span::secs(3));
    hold_the_knee(rig, connections, 10);
}

#[test]
fn a_large_first_flight_is_not_held_back_on_a_line_with_room() {
    let (rig, connections) = (&mut Rig::new(&line(100)), &mut alike(1, 50));
    connections[0].own_window = 32 * 1448;
    connections[0].open(rig);
    run(rig, connections, Span::millis(20));
    assert_eq!(connections[0].received, 32 * 1448);
}

#[test]
fn a_header_that_is_signed_or_shared_is_left_alone() {
    let option = |kind, len: u8| [vec![kind, len], vec![0; usize::from(len) - 2]].concat();
    let cases = [
        (option(19, 18), Exemption::Signed),
        (option(29, 16), Exemption::Signed),
        (option(30, 4), Exemption::Multipath),
    ];
    for (options, why) in cases {
        let connections = &mut [Connection::with_syn(7, options)];
        let flow = &started(2, connections).stats(RIGHT).flows[0];
        assert_eq!(
            (flow.not_steered, flow.window_bytes, connections[0].lowered_acks),
            (Some(why), None, 0)
        );
    }
}

#[test]
fn a_change_of_kind_frees_the_flows_and_they_are_not_taken_up_again() {
    let connections = &mut alike(1, 20);
    let rig = &mut started(10, connections);
    assert!((20_000..35_000).contains(&rig.stats(RIGHT).flows[0].window_bytes.unwrap()));
    rig.change("rate = '10mbit'\nqueue.kind = 'fifo'");
    run(rig, connections, Span::millis(100));
    rig.change(&line(10));
    connections[0].lowered_acks = 0;
    run(rig, connections, Span::millis(100));
    assert_eq!(connections[0].lowered_acks, 0);
    assert_eq!(rig.stats(RIGHT).flows[0].not_steered, Some(Exemption::NoHandshake));
}

#[test]
fn a_duplicate_acknowledgement_keeps_its_window_and_a_small_one_is_not_raised() {
    let connections = &mut alike(1, 20);
    let rig = &mut started(10, connections);
    rig.finish();
    let mut pass = |window, change: Option<u32>| {
        change.map(|mbit| rig.change(&line(mbit)));
        connections[0].send(rig, RIGHT, connections[0].ack_of(connections[0].next, window), 0);
        let tcp = rig.finish()[0].transport().to_vec();
        u16::from_be_bytes([tcp[14], tcp[15]])
    };
    let first = pass(60_000, None);
    assert!(first < 300);
    assert_eq!(pass(60_000, Some(100)), first);
    assert_eq!([pass(5, None), pass(0, None)], [5, 0]);
}

#[test]
fn a_window_holds_two_segments_even_if_they_are_over_the_mtu() {
    let [high, low] = 8960_u16.to_be_bytes();
    let connections = &mut [Connection::with_syn(7, vec![2, 4, high, low])];
    let window = started(2, connections).stats(RIGHT).flows[0].window_bytes.unwrap();
    assert!((2 * 8948..3 * 8948).contains(&window), "{window}");
}

#[test]
fn a_flow_whose_data_has_come_another_way_is_let_go() {
    let connections = &mut alike(1, 20);
    let rig = &mut started(10, connections);
    rig.finish();
    for ack in [connections[0].next.plus(1448), connections[0].next] {
        connections[0].send(rig, RIGHT, connections[0].ack_of(ack, 60_000), 0);
        assert_eq!(rig.finish()[0].transport()[14..16], 60_000_u16.to_be_bytes());
    }
    assert_eq!(rig.stats(RIGHT).flows[0].not_steered, Some(Exemption::BeyondWindow));
}

#[test]
fn a_flood_of_handshakes_takes_no_row_from_a_flow_and_leaves_room_for_a_new_one() {
    let mut connections = alike(1, 20);
    let rig = &mut started(100, &mut connections);
    for port in 10_000..50_000 {
        let forged = Connection::new(port, 1);
        if port % 2 == 0 {
            forged.open(rig)
        } else {
            forged.send_syn(rig)
        }
        if port % 4 == 0 {
            run(rig, &mut connections, Span::micros(100));
        }
    }
    connections.push(Connection::new(2000, 20));
    connections[1].open(rig);
    run(rig, &mut connections, Span::secs(1));
    let rates = hold_the_knee(rig, &mut connections, 100);
    assert!(rates.iter().all(|&rate| rate > 45.0), "{rates:?}");
}

#[test]
fn a_flow_that_was_idle_gets_its_share_at_once() {
    let connections = &mut alike(2, 20);
    let rig = &mut started(20, connections);
    connections[0].is_sending = false;
    run(rig, connections, Span::secs(2));
    connections[0].is_sending = true;
    let rates = run(rig, connections, Span::millis(100));
    assert!(rates[0] > 9.0, "{rates:?}");
}

proptest::proptest! {
    #[test]
    fn whatever_the_hosts_send_only_a_window_changes_and_only_downward(
        segments in proptest::collection::vec((0..2usize, -3000..70_000i32, 0..=u16::MAX, 0..8u8), 1..60),
    ) {
        let (rig, connection) = (&mut Rig::new(&line(10)), Connection::new(1, 20));
        connection.open(rig);
        rig.finish();
        for (from, offset, window, flags) in segments {
            let number = connection.next.plus(offset as u32);
            let mut tcp = match from {
                RIGHT => connection.ack_of(number, window),
                _ => etherparse::TcpHeader::new(1, 80, number.0, window),
            };
            (tcp.syn, tcp.fin) = (flags == 0, flags == 1);
            connection.send(rig, from, tcp.clone(), if flags > 4 { 1000 } else { 0 });
            let sent = rig.finish().remove(0);
            let got = etherparse::TcpHeader::from_slice(sent.transport()).unwrap().0;
            let least = if from == RIGHT { window.min(2 * 1448 / 128) } else { window };
            assert!((least..=window).contains(&got.window_size));
            assert_eq!(
                (got.sequence_number, got.acknowledgment_number),
                (tcp.sequence_number, tcp.acknowledgment_number)
            );
        }
    }
}
