//! A whole worker, with sockets in place of devices.

use std::os::unix::net::UnixDatagram;

use nix::sys::eventfd::EventFd;

use super::*;
use crate::config::{Compiler, ConfigFile, Document};
use crate::drivers::endpoint::opened::PortIo;
use crate::net::wire::testing::Sample;
use crate::sys::packet_io::Kind;

#[test]
fn a_worker_allocates_nothing_even_after_a_burst_of_one_size_has_filled_its_pool() {
    let ports = "port.left.host = '10.0.1.2/24'\nport.right.host = '10.0.2.2/24'";
    let config = ConfigFile.check(&Document::parse("test", ports.into()).unwrap()).unwrap();
    let mailbox = Mailbox::new(false, EventFd::new().unwrap().into()).unwrap();
    let mut worker =
        Worker::new(Shard::WHOLE, &config.tuning, 1, Clock::start(), [mailbox].into()).unwrap();
    let [(left, left_device), (right, right_device)] = [(); 2].map(|()| {
        let (host, device) = UnixDatagram::pair().unwrap();
        device.set_nonblocking(true).unwrap();
        (host, PortIo::Own(PacketIo::new(device, Kind::Socket, false)))
    });
    let plan = router::Plan::in_order(&config.router);
    worker.network.prepare(&plan);
    worker.reconfigure(&plan, vec![(0, left_device), (1, right_device)]);

    worker.begin();

    let pool = worker.network.pool();
    let burst: Vec<_> = (0..5000).map(|_| pool.take(16_000)).collect();
    burst.into_iter().for_each(|buffer| pool.give(buffer));

    let packets = [64, 400, 1500].map(|len| Sample::v4().udp(len));
    let mut forward = |rounds| {
        for _ in 0..rounds {
            packets.iter().for_each(|packet| assert!(left.send(packet).is_ok()));
            assert!(worker.turn().unwrap());
            for packet in &packets {
                assert_eq!(right.recv(&mut [0; 1500]).unwrap(), packet.len());
            }
        }
    };
    assert!(allocation_counter::measure(|| forward(100)).count_total > 0);
    assert_eq!(allocation_counter::measure(|| forward(1000)).count_total, 0);
}
