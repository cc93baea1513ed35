//! The fast path allocates nothing once its buffers have grown to the load.

use super::*;

#[test]
fn steady_overload_allocates_nothing() {
    let ect = Sample::v4().ecn(Ecn::Ect0);
    let (tcp, udp) = (ect.gso(true, 60_000, 1400), Sample::v6().gso(false, 9000, 900));
    let lone = |bytes| (bytes, Offload::default());
    let traffic = [
        (tcp.0, tcp.1),
        (udp.0, udp.1),
        lone(ect.priority(5).udp(64)),
        lone(Sample { ttl: 1, ..ect }.udp(500)),
        lone(Sample { dont_fragment: false, ..ect }.udp(3000)),
        lone(Sample::new("10.0.1.2", "10.0.1.1").ping()),
        lone(vec![0; 30]),
    ];
    for queue in properties::QUEUES {
        let mut network = Rig::new(&format!(
            "rate = '300mbit'\ndelay = '3ms'\nqueue = {{ limit = 300, {queue} }}
             quench.enabled = true\nstreams = {{ advise = true, grace = '1s' }}"
        ))
        .network;
        let mut head = Vec::with_capacity(256);
        let mut run = |millis: std::ops::Range<u64>| {
            for now in millis.map(ms) {
                for (bytes, offload) in &traffic {
                    let mut buffer = network.pool().take_largest();
                    buffer[..bytes.len()].copy_from_slice(bytes);
                    buffer.keep(0..bytes.len());
                    network.handle_packet(now, LEFT, buffer, *offload);
                }
                network.handle_input_drained(LEFT);
                while let Some(output) = network.poll_output(now) {
                    head.clear();
                    output.train.write_head(&mut head, true);
                    network.finish_output(output, Ok(()));
                }
            }
        };
        assert!(allocation_counter::measure(|| run(0..12_000)).count_total > 0);
        assert_eq!(allocation_counter::measure(|| run(12_000..16_000)).count_total, 0, "{queue}");

        let right = &network.stats(ms(16_000))[RIGHT];
        let messages = [right.counters.quench_sent, right.counters.advice_sent];
        assert!(right.total_dropped() > 0 && !messages.contains(&0));
    }
}
