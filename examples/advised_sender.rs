//! Sends UDP as fast as BP-BL advice allows, for five seconds. It needs root for its raw socket.
//!
//!     advised_sender 10.0.2.2:9

use std::error::Error;
use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use knee::TransmissionTable;
use socket2::{Domain, Protocol, Socket, Type};

const UDP: u8 = 17;
/// The pace with no advice.
const SHORTEST_GAP: Duration = Duration::from_micros(100);

fn main() -> Result<(), Box<dyn Error>> {
    let peer: SocketAddr =
        std::env::args().nth(1).ok_or("usage: advised_sender ADDRESS:PORT")?.parse()?;
    let data = UdpSocket::bind(if peer.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    data.connect(peer)?;
    let local = data.local_addr()?;
    let protocol = if peer.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
    let icmp: UdpSocket =
        Socket::new(Domain::for_address(peer), Type::RAW.nonblocking(), Some(protocol))?.into();

    let mut table = TransmissionTable::new();
    let mut buffer = [0; 1500];
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(5) {
        while let Ok((len, gateway)) = icmp.recv_from(&mut buffer) {
            // Linux leaves the IP header on for IPv4 only.
            let header_len = if peer.is_ipv4() { usize::from(buffer[0] & 15) * 4 } else { 0 };
            if table.handle_icmp(Instant::now(), gateway.ip(), &buffer[header_len..len]) {
                match table.packets_per_second(Instant::now(), local, peer) {
                    Some(limit) => println!("{limit:.0} packets a second"),
                    None => println!("no limit"),
                }
            }
        }
        while let Some((gateway, request)) = table.poll_request(Instant::now()) {
            icmp.send_to(&request, (gateway, 0))?;
        }
        if table.wait_time(Instant::now(), local, peer).is_zero() {
            // A refusal only means that nobody listens.
            let _ = data.send(&[0; 1222]);
            table.record_sent(Instant::now(), UDP, local, peer);
        }
        sleep(SHORTEST_GAP);
    }
    Ok(())
}
