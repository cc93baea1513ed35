//! The control socket.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::lab::{Lab, two_ports, wait_until};

#[test]
fn people_and_programs_read_the_same_counts() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", "rate = '10gbit'"));
    lab.ping("-c 20 -i 0.005 -s 100");
    let reply = lab.json(r#"echo '{"command":"stats"}' | socat - UNIX-CONNECT:knee.sock"#);
    let right = &reply["ports"]["right"];
    assert_eq!(
        [&right["rx_packets"], &right["tx_packets"], &right["tx_bytes"]],
        [20, 20, 20 * 128]
    );
    assert_eq!(
        [&right["streams"][0]["src"], &right["streams"][0]["dst"]],
        ["10.0.1.2", "10.0.2.2"]
    );

    let table = lab.run("knee stats --socket knee.sock");
    let row: Vec<_> = table.lines().nth(2).unwrap().split_whitespace().collect();
    assert_eq!(row[..6], ["right", "decbit", "10", "Gbit/s", "20", "20"]);
}

#[test]
fn bad_and_slow_clients_get_an_error_and_stall_nothing() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", ""));
    let connect = || UnixStream::connect(lab.path("knee.sock")).unwrap();
    let answer = |mut stream: UnixStream| {
        let mut bytes = [0; 500];
        let len = stream.read(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..len]).into_owned()
    };
    for (request, error) in
        [(vec![b'x'; 70_000], "must be under"), (b"stats\n".into(), "one line of JSON")]
    {
        let mut stream = connect();
        stream.write_all(&request).unwrap();
        assert!(answer(stream).contains(error));
    }

    let silent: Vec<_> = (0..70).map(|_| connect()).collect();
    lab.ping("-c 1");
    let answers: Vec<_> = silent.into_iter().map(answer).collect();
    assert!(answers[0].contains("within 5 s") && answers[69].contains("64 clients"));
    assert_eq!(lab.count("right", "tx_packets"), 1);
}

#[test]
fn the_socket_is_private_and_is_never_taken_from_its_owner() {
    let lab = Lab::new();
    assert!(lab.fail("knee stats --socket knee.sock").contains("is `knee run` running"));
    let _daemon = lab.start(&two_ports("", ""));
    assert_eq!(lab.run("stat -c %a knee.sock"), "600\n");
    assert!(lab.fail("knee run -c knee.toml").contains("is in use"));
    lab.ping("-c 1");
    assert_eq!(lab.count("left", "rx_packets"), 1);

    lab.configure("other", &two_ports("", ""));
    assert!(
        lab.fail("echo precious > other.sock; knee run -c other.toml").contains("is not a socket")
    );
    assert_eq!(lab.read("other.sock"), "precious\n");
}

#[test]
fn a_group_can_be_let_in() {
    let lab = Lab::new();
    lab.configure("knee", &two_ports("", ""));
    lab.run("echo \"group = 'root'\" >> knee.toml");
    let _daemon = lab.spawn("knee run -c knee.toml 2> log");
    wait_until("the daemon", || lab.read("log").contains("ready"));
    assert_eq!(lab.run("stat -c '%a %G' knee.sock"), "660 root\n");
}
