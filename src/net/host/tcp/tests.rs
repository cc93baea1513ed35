//! A sender and a receiver, over a path with an RTT of 100 ms and no bottleneck.

use std::collections::BTreeMap;

use super::*;
use crate::net::units::Span;

const ONE_WAY: Span = Span::millis(50);

enum Event {
    Data(Data),
    Ack(Ack),
}

struct Pair {
    sender: Sender,
    receiver: Receiver,
    /// When each segment was sent, with the window then.
    sent: Vec<(u64, u64, u32)>,
    acks: u32,
}

/// `fate` is given each segment and the milliseconds so far, and gives a further delay or a loss.
fn run(
    algorithm: &'static str,
    segments: u64,
    mut fate: impl FnMut(u64, u64) -> Option<u64>,
) -> Pair {
    let params = Params { algorithm, segment_len: 1448, segments, has_ecn: false, seed: 1 };
    let answer = Ack { window: 100, ..Ack::default() };
    let sender = Sender::new(params, Time::ZERO, ONE_WAY * 2, &answer);
    let mut pair = Pair { sender, receiver: Receiver::default(), sent: Vec::new(), acks: 0 };
    let (mut path, mut now) = (BTreeMap::new(), Time::ZERO);
    while now != Time::NEVER {
        match path
            .first_entry()
            .filter(|first| matches!(first.key(), (at, _) if *at <= now))
            .map(|first| first.remove())
        {
            Some(Event::Data(data)) => _ = pair.receiver.take(now, &data, false),
            Some(Event::Ack(ack)) => _ = pair.sender.take(now, &ack),
            None => {}
        }
        if let Some(ack) = pair.receiver.poll_ack(now) {
            pair.acks += 1;
            path.insert(
                (now + ONE_WAY, pair.acks as usize + (1 << 30)),
                Event::Ack(Ack { window: 100, ..ack }),
            );
        }
        let millis = now.since_start().as_millis_f64() as u64;
        while let Some(data) = pair.sender.poll_send(now) {
            pair.sent.push((data.sequence, millis, pair.sender.window()));
            let arrival =
                fate(data.sequence, millis).map(|late| now + ONE_WAY + Span::millis(late));
            path.extend(arrival.map(|at| ((at, pair.sent.len()), Event::Data(data))));
        }
        let next = path.keys().next().map_or(Time::NEVER, |(at, _)| *at);
        now = next.min(pair.sender.deadline()).min(pair.receiver.deadline()).max(now);
    }
    assert_eq!(pair.receiver.expected(), segments);
    pair
}

impl Pair {
    fn sent_at(&self, millis: u64) -> usize {
        self.sent.iter().filter(|(_, at, _)| *at == millis).count()
    }

    fn times_of(&self, sequence: u64) -> Vec<u64> {
        self.sent.iter().filter(|(other, ..)| *other == sequence).map(|(_, at, _)| *at).collect()
    }
}

/// Loses or delays only the first transmission of one segment.
fn once(victim: u64, fate: Option<u64>) -> impl FnMut(u64, u64) -> Option<u64> {
    let mut fate = Some(fate);
    move |sequence, _| fate.take_if(|_| sequence == victim).unwrap_or(Some(0))
}

#[test]
fn it_starts_with_ten_and_doubles_though_every_other_segment_is_acknowledged() {
    let pair = run("reno", 150, |_, _| Some(0));
    assert_eq!([0, 100, 200, 300].map(|millis| pair.sent_at(millis)), [10, 20, 40, 80]);
    assert_eq!(pair.acks, 16 + (150 - 16) / 2);
}

#[test]
fn one_loss_is_repaired_in_a_rtt_and_the_window_falls_by_the_algorithms_share() {
    for (algorithm, left) in [("reno", 5), ("cubic", 7)] {
        let pair = run(algorithm, 30, once(0, None));
        assert_eq!((pair.times_of(0), pair.sender.retransmitted), (vec![0, 100], 1));
        let found = pair.sent.iter().find(|(_, at, _)| *at == 200).map(|sent| sent.2);
        assert_eq!(found, Some(left), "{:?}", pair.sent);
    }
}

#[test]
fn a_lost_tail_is_probed_for_and_needs_no_timeout() {
    let mut lost = 0;
    let pair = run("cubic", 10, |sequence, _| {
        lost += u32::from(sequence >= 8);
        Some(0).filter(|_| sequence < 8 || lost > 2)
    });
    assert_eq!(
        (pair.times_of(9), pair.times_of(8), pair.sender.timeouts),
        (vec![0, 302], vec![0, 402], 0)
    );
}

#[test]
fn a_segment_that_was_only_late_costs_no_window() {
    let (late, lost) = (run("reno", 200, once(12, Some(30))), run("reno", 200, once(12, None)));
    let windows = [late.sender.window(), lost.sender.window()];
    assert!(late.sender.retransmitted == 1 && windows[0] >= 100 && windows[1] < 25, "{windows:?}");
}

#[test]
fn timeouts_back_off_and_lower_the_threshold_once() {
    let pair = run("reno", 400, |_, millis| Some(0).filter(|_| !(300..3000).contains(&millis)));
    let times = pair.times_of(70);
    let gaps: Vec<u64> = times[1..].windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(gaps, [600, 1200, 2400][..gaps.len().max(2)]);
    // The window was 80, so slow start goes on to 40.
    assert!((40..50).contains(&pair.sender.window()), "{}", pair.sender.window());
}
