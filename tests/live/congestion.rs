//! Kernel TCP through a 20 Mbit/s bottleneck with a 20 ms RTT.

use crate::lab::{Lab, sleep_secs, two_ports};

struct Outcome {
    goodput_mbit: f64,
    added_ping_ms: f64,
    marked: u64,
    dropped: u64,
}

fn four_cubic_flows(queue: &str) -> Outcome {
    let lab = Lab::new();
    let right = format!("rate = '20mbit'\ndelay = '10ms'\nqueue = {{ {queue} }}");
    let _daemon = lab.start(&two_ports("delay = '10ms'", &right));
    let _server = lab.serve("right", "iperf3 -s", 5201);
    lab.run("on left sysctl -q net.ipv4.tcp_ecn=1");
    let idle = lab.ping("-c 5 -i 0.05");
    let mut client = lab.spawn("on left iperf3 -c 10.0.2.2 -C cubic -P 4 -t 6 -J > result");
    sleep_secs(2.0);
    let loaded = lab.ping("-c 30 -i 0.1");
    assert!(client.wait().success());
    let outcome = Outcome {
        goodput_mbit: lab.json("cat result")["end"]["sum_received"]["bits_per_second"]
            .as_f64()
            .unwrap()
            / 1e6,
        added_ping_ms: loaded - idle,
        marked: lab.count("right", "marked"),
        dropped: lab.dropped("right") + lab.dropped("left"),
    };
    println!("{queue}: {:.2} Mbit/s, {:.2} ms added", outcome.goodput_mbit, outcome.added_ping_ms);
    outcome
}

#[test]
fn decbit_keeps_delay_low_without_loss_and_a_higher_threshold_buys_goodput() {
    let [strict, lenient] =
        [1, 8].map(|at| four_cubic_flows(&format!("kind = 'decbit', mark_at = {at}")));
    assert!(strict.added_ping_ms.max(lenient.added_ping_ms) < 25.0);
    assert!(lenient.goodput_mbit > f64::max(9.0, 1.5 * strict.goodput_mbit));
    assert!(strict.marked > 0 && strict.dropped + lenient.dropped == 0);
}

#[test]
fn fifo_bloats() {
    let outcome = four_cubic_flows("kind = 'fifo'");
    assert!(outcome.added_ping_ms > 100.0 && (16.0..19.5).contains(&outcome.goodput_mbit));
    assert_eq!(outcome.marked, 0);
}
