//! A router spread over two workers.

use super::*;
use crate::net::router::Shard;

fn halves() -> [Rig; 2] {
    let params =
        params("rate = '12mbit'\nqueue.limit = 5\nquench = { enabled = true, at = 'never' }");
    [0, 1].map(|index| Rig {
        network: Network::sharded(&params, Shard { index, count: 2 }, 1),
        ..Rig::with(&params)
    })
}

#[test]
fn packets_and_messages_cross_in_order_and_the_counts_add_up() {
    let [mut left, mut right] = halves();
    for number in 0..10 {
        left.feed(&numbered(number).udp(1500));
    }
    let lost = left.network.poll_handover().unwrap();
    left.network.drop_handover(lost);
    while let Some(handover) = left.network.poll_handover() {
        right.network.handle_handover(right.now, handover);
    }
    let quench = right.network.poll_handover().unwrap();
    left.network.handle_handover(left.now, quench);

    assert_eq!(right.finish().iter().map(Sent::number).collect::<Vec<_>>(), [1, 2, 3, 4, 5, 6]);
    assert_eq!(left.finish()[0].transport()[0], 4);
    let mut merged = left.stats(RIGHT);
    merged.merge(right.stats(RIGHT));
    assert_eq!(merged.dropped, [("handover".into(), 1), ("queue_full".into(), 3)].into());
    assert_eq!((merged.counters.tx_packets, merged.counters.quench_sent), (6, 1));
}
