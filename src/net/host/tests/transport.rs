//! The transport over a path that loses, repeats and reorders.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::net::host::algorithms::ALGORITHMS;
use crate::net::host::transport::{DATAGRAM_LEN, Datagram, Receiver, Sender};

/// Runs for `seconds`. `copies` gives the delay of each copy of a datagram that gets through.
fn transfer(
    sender: &mut Sender,
    receiver: &mut Receiver,
    seconds: u64,
    mut copies: impl FnMut(&Datagram) -> Vec<u64>,
) -> BTreeSet<u64> {
    let mut path = BTreeMap::<(Time, u64), [u8; DATAGRAM_LEN]>::new();
    let (mut serial, mut now) = (0, Time::ZERO);
    let mut kept = BTreeSet::new();
    while now < ms(seconds * 1000) {
        let mut outgoing: Vec<_> = std::iter::from_fn(|| sender.poll_send(now)).collect();
        while let Some(entry) = path.first_entry().filter(|entry| entry.key().0 <= now) {
            let datagram = Datagram::decode(&entry.remove()).unwrap();
            if datagram.feedback.is_some() {
                sender.handle_ack(now, &datagram);
                continue;
            }
            let (ack, is_new) = receiver.handle_data(&datagram, false);
            assert!(!is_new || kept.insert(datagram.sequence), "a packet was delivered twice");
            assert!(kept.len() as u64 >= ack.cumulative);
            outgoing.push(ack);
        }
        for datagram in outgoing {
            for delay in copies(&datagram) {
                serial += 1;
                path.insert((now + Span::millis(delay), serial), datagram.encode());
            }
        }
        now = sender.deadline().min(path.keys().next().map_or(Time::NEVER, |key| key.0)).max(now);
        assert_ne!(now, Time::NEVER, "the transfer has stalled");
    }
    kept
}

fn lose_fifth_packet(sender: &str, receiver: &str) -> sender::Counters {
    let mut sender = Sender::new(&sender_params(sender), flow(), 1);
    let delays = |datagram: &Datagram| if datagram.transmission == 4 { vec![] } else { vec![10] };
    transfer(&mut sender, &mut Receiver::new(receiver_params(receiver)), 2, delays);
    sender.counters
}

#[test]
fn one_loss_costs_one_retransmission_with_a_cache_and_a_window_of_them_without() {
    let cached = lose_fifth_packet("algorithm = 'cute', initial_window = 8", "credit = 8");
    assert_eq!((cached.retransmitted, cached.timeouts), (1, 1));
    let uncached =
        lose_fifth_packet("algorithm = 'cute', initial_window = 8", "credit = 8, caching = false");
    assert_eq!(uncached.retransmitted, 8);
    let fast = lose_fifth_packet("algorithm = 'reno', initial_window = 8", "credit = 8");
    assert_eq!((fast.retransmitted, fast.timeouts), (1, 0));
}

#[test]
fn a_silent_peer_gets_one_packet_at_a_time_ever_more_slowly() {
    let mut sender = Sender::new(&sender_params("algorithm = 'constant'"), flow(), 1);
    transfer(&mut sender, &mut Receiver::new(receiver_params("")), 10, |_| vec![]);
    assert_eq!(sender.counters.sent, 4, "at 0, 1, 3 and 7 s");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn every_algorithm_delivers_each_packet_once(
        algorithm in prop::sample::select(ALGORITHMS.iter().map(|entry| entry.name).collect::<Vec<_>>()),
        rule in prop::sample::select(&["fixed", "withdraw", "sample"][..]),
        caching: bool,
        seed: u64,
    ) {
        let mut sender = Sender::new(&sender_params(&format!("algorithm = '{algorithm}', rate = '1mbit'")), flow(), seed);
        let mut receiver = Receiver::new(receiver_params(&format!("credit = 20, caching = {caching}, credit_rule = '{rule}'")));
        let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
        let kept = transfer(&mut sender, &mut receiver, 60, |_| {
            let copies = [0, 2].get(random.random_range(0..30)).copied().unwrap_or(1);
            (0..copies).map(|_| random.random_range(20..24)).collect()
        });
        prop_assert!(sender.counters.delivered > 40 && sender.counters.delivered <= kept.len() as u64);
    }

    #[test]
    fn no_datagram_upsets_either_end(datagrams: Vec<(u8, [u8; 3], u32, bool)>, rule in prop::sample::select(&["fixed", "withdraw"][..])) {
        let mut sender = Sender::new(&sender_params("algorithm = 'reno', initial_window = 50"), flow(), 0);
        let mut receiver = Receiver::new(receiver_params(&format!("credit_rule = '{rule}'")));
        for ((flags, counts, credit, is_huge), step) in datagrams.into_iter().zip(0..) {
            while sender.poll_send(ms(step * 100)).is_some() {}
            let counts = counts.map(|count| (u64::from(count % 40) << (u32::from(is_huge) * 57)).to_be_bytes());
            let bytes = [b"kn1", &[flags][..], &[0; 4], &credit.to_be_bytes(), counts.as_flattened(), &[0; 8]].concat();
            if let Some(datagram) = Datagram::decode(&bytes) {
                sender.handle_ack(ms(step * 100), &datagram);
                receiver.handle_data(&datagram, flags > 127);
            }
            prop_assert!(sender.counters.delivered <= sender.counters.sent);
        }
    }
}
