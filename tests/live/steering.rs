//! `steer`, with the kernel's TCP.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::lab::{Lab, pattern, two_ports};

#[test]
fn a_stream_is_held_by_its_window_and_arrives_whole() {
    let cases =
        [("", "true", "10.0.2.2"), ("workers = 2", "true", "fd00:2::2"), ("", "false", "10.0.2.2")];
    for (top, offload, to) in cases {
        let lab = Lab::new();
        let right = format!("rate = '20mbit'\nqueue.kind = 'steer'\noffload = {offload}");
        let _knee = lab.start(&format!("{top}\n{}", two_ports("delay = '20ms'", &right)));
        let listener = lab.inside("right", || TcpListener::bind((to, 80)).unwrap());
        let mut client = lab.inside("left", || TcpStream::connect((to, 80)).unwrap());
        socket2::SockRef::from(&client).set_tcp_congestion(b"reno").unwrap();
        let (sent, mut got) = (pattern(6_000_000), Vec::new());
        thread::scope(|scope| {
            scope.spawn(|| {
                client.write_all(&sent).and_then(|()| client.shutdown(std::net::Shutdown::Write))
            });
            listener.accept().unwrap().0.read_to_end(&mut got).unwrap();
        });
        assert!(got == sent);

        let port = lab.stats("right");
        assert_eq!((lab.dropped("right"), &port["marked"]), (0, &0.into()), "{port}");
        // With no signal and no steering, the queue would grow to hold all of it.
        assert!(port["queue_delay_us"]["p50"].as_u64().unwrap() < 15_000, "{port}");
        assert!(port["flows"][0]["window_bytes"].as_u64().unwrap() < 300_000, "{port}");
        assert_eq!(lab.kernel_count("left", "TcpInCsumErrors"), 0);
    }
}

#[test]
fn a_download_through_the_relay_is_steered_with_timestamps_or_without() {
    let lab = Lab::new();
    lab.run("ip netns add @home; ip -n @home link set lo up; head -c 1M /dev/zero > file");
    let _web = lab.serve("home", "busybox httpd -f -p 127.0.0.1:80", 80);
    let flow_after = |setting: &str| {
        let fetch = "curl -s --noproxy \"*\" -o /dev/null 127.0.0.1/file";
        let link = "on home knee link -q --rate 10mbit --rtt 20ms --queue steer";
        let stats = lab.json(&format!("{link} -- sh -c '{setting}; {fetch}; knee stats --json'"));
        stats["ports"]["client"]["flows"][0].clone()
    };
    for setting in ["true", "sysctl -q net.ipv4.tcp_timestamps=0"] {
        let steered = flow_after(setting);
        assert!(steered["window_bytes"].as_u64().unwrap() < 150_000, "{steered}");
    }
}
