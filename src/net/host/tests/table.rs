//! The transmission table, through its public face.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::*;
use crate::TransmissionTable;
use crate::net::wire::bpbl::{Body, Limit, Message};
use crate::net::wire::testing::ip;

struct Host {
    table: TransmissionTable,
    now: Instant,
    ends: (SocketAddr, SocketAddr),
}

impl Host {
    /// A host that has sent one packet, a while ago.
    fn new() -> Self {
        let ends = ("10.0.1.2:4000".parse().unwrap(), "10.0.2.2:5000".parse().unwrap());
        let mut host = Self { table: TransmissionTable::new(), now: Instant::now(), ends };
        host.send_for(1, 1);
        host.send_for(1000, 0);
        host
    }

    /// Offers so many packets each millisecond, and counts those that the table allows.
    fn send_for(&mut self, millis: u32, offered: u32) -> u32 {
        let mut sent = 0;
        for _ in 0..millis {
            for _ in 0..offered {
                if self.table.wait_time(self.now, self.ends.0, self.ends.1).is_zero() {
                    self.table.record_sent(self.now, 17, self.ends.0, self.ends.1);
                    sent += 1;
                }
            }
            self.now += Duration::from_millis(1);
        }
        sent
    }

    fn advise_about(&mut self, sample: Sample, gateway: &str, per_tenth: Option<u32>) -> bool {
        let limit =
            per_tenth.map(|burst_length| Limit { burst_period: Span::millis(100), burst_length });
        let body = Body::Advice { limit, lifetime: Span::secs(4) };
        let message = body.message(ip(gateway), sample.src, &sample.udp(100)[..28]);
        self.table.handle_icmp(self.now, ip(gateway), &message)
    }

    fn advise(&mut self, gateway: &str, per_tenth: Option<u32>) {
        assert!(self.advise_about(Sample::v4(), gateway, per_tenth));
    }

    fn limit(&self) -> Option<f64> {
        self.table.packets_per_second(self.now, self.ends.0, self.ends.1).map(f64::round)
    }
}

#[test]
fn the_lowest_gateway_wins_until_it_lifts_its_limit() {
    let mut host = Host::new();
    host.advise("10.0.1.1", Some(50));
    host.advise("10.0.9.1", Some(20));
    host.advise("10.0.1.1", Some(40));
    assert_eq!(host.send_for(1000, 5), 200);
    host.advise("10.0.9.1", None);
    assert_eq!(host.send_for(1000, 5), 400);
}

#[test]
fn a_crowd_of_generous_gateways_does_not_push_out_the_lowest() {
    let mut host = Host::new();
    host.advise("10.0.9.1", Some(2));
    (10..30).for_each(|n| host.advise(&format!("10.0.8.{n}"), Some(n)));
    assert_eq!(host.limit(), Some(20.0));
}

#[test]
fn the_host_pauses_once_for_the_excess_of_the_last_rtt() {
    let mut host = Host::new();
    host.send_for(500, 2);
    // 40 were sent in 20 ms where 10 were allowed, and 30 take 60 ms to drain.
    host.advise("10.0.1.1", Some(50));
    let wait = host.table.wait_time(host.now, host.ends.0, host.ends.1);
    assert!((55..=62).contains(&wait.as_millis()), "{wait:?}");
    host.advise("10.0.1.1", Some(50));
    assert_eq!(host.table.wait_time(host.now, host.ends.0, host.ends.1), wait);
}

#[test]
fn the_host_asks_again_and_a_dead_gateways_limit_lapses() {
    let mut host = Host::new();
    host.advise("10.0.1.1", Some(10));
    let mut asked_at = Vec::new();
    for tenth in 1..=50 {
        host.send_for(100, 1);
        while let Some((gateway, request)) = host.table.poll_request(host.now) {
            let message = Message::decode(&request, gateway).unwrap();
            assert_eq!(
                (gateway, message.body, message.quote.flow),
                (ip("10.0.1.1"), Body::Request, flow())
            );
            asked_at.push(tenth);
        }
        assert_eq!(host.limit().is_some(), tenth < 40);
    }
    assert_eq!(asked_at, [20, 25, 30, 35]);
    assert_eq!(host.send_for(100, 5), 500);
}

#[test]
fn advice_must_quote_recent_traffic_and_cannot_go_below_the_floor() {
    let mut host = Host::new();
    assert!(!host.advise_about(Sample { src_port: 4001, ..Sample::v4() }, "10.0.1.1", Some(1)));
    assert!(!host.advise_about(Sample::new("10.0.1.2", "10.0.2.3"), "10.0.1.1", Some(1)));
    assert_eq!(host.limit(), None);

    host.table.set_floor(30.0);
    host.advise("10.0.1.1", Some(0));
    assert_eq!(host.limit(), Some(30.0));
    host.send_for(10_000, 0);
    assert!(!host.advise_about(Sample::v4(), "10.0.1.1", Some(1)));
}

#[test]
fn a_long_burst_cannot_be_turned_into_a_long_pause() {
    let mut host = Host::new();
    let (gateway, sample) = (ip("10.0.1.1"), Sample::v4());
    for burst_length in [1_000_000, 1] {
        let limit = Some(Limit { burst_period: Span::millis(burst_length.into()), burst_length });
        let body = Body::Advice { limit, lifetime: Span::secs(60) };
        let advice = body.message(gateway, sample.src, &sample.udp(100)[..28]);
        assert!(host.table.handle_icmp(host.now, gateway, &advice));
    }
    assert!(host.send_for(1000, 5) >= 490);
}
