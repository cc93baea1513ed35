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
    assert!(answers[0].contains(r#""bad_request""#) && answers[69].contains(r#""busy""#));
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

fn ask(lab: &Lab, request: &str) -> serde_json::Value {
    lab.json(&format!("echo '{request}' | socat - UNIX-CONNECT:knee.sock"))
}

#[test]
fn each_refusal_has_its_code_and_the_daemon_says_its_version() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", ""));
    let version = ask(&lab, r#"{"command":"version","protocol":1}"#);
    assert!(version["protocol"] == 2 && version["knee"] == env!("CARGO_PKG_VERSION"), "{version}");
    lab.run("echo 'nonsense = 1' >> knee.toml");
    for (request, code) in [
        (r#"["stats"]"#, "bad_request"),
        (r#"{"command":"stats","flow":1}"#, "bad_request"),
        (r#"{"command":"stats","protocol":"1"}"#, "bad_request"),
        (r#"{"command":"explode"}"#, "unknown_command"),
        (r#"{"command":"explode","protocol":999}"#, "unsupported_version"),
        (r#"{"command":"enter","host":"middle"}"#, "not_found"),
        (r#"{"command":"capture","ports":["middle"]}"#, "not_found"),
        (r#"{"command":"set","values":{"port.right.rate":"fast"}}"#, "invalid_setting"),
        (r#"{"command":"set","values":{"port.m*.rate":"1mbit"}}"#, "invalid_setting"),
        (r#"{"command":"reload"}"#, "invalid_setting"),
        (r#"{"command":"set","values":{"workers":2}}"#, "not_applied"),
        (r#"{"command":"set","values":{"port.right.offload":false}}"#, "not_applied"),
    ] {
        let answer = ask(&lab, request);
        assert!(answer["code"] == code && answer["error"].is_string(), "{request}: {answer}");
    }
}

#[test]
fn restore_goes_back_to_the_start_or_the_last_reload_and_reads_no_file() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", "rate = '8mbit'"));
    let rates = || ["left", "right"].map(|port| lab.stats(port)["rate_bps"].as_u64());
    lab.run("knee set -s knee.sock 'port.[lr]*t.rate=1mbit'; sed -i s/8mbit/9mbit/ knee.toml");
    assert_eq!(rates(), [Some(1_000_000); 2]);
    assert_eq!(ask(&lab, r#"{"command":"restore"}"#)["ok"], true);
    assert_eq!(rates(), [None, Some(8_000_000)]);
    lab.run("export KNEE_SOCKET=knee.sock; knee reload; knee set port.right.down=true; knee set --restore");
    assert_eq!(rates(), [None, Some(9_000_000)]);
    lab.ping("-c 1");
}

#[test]
fn restore_under_a_link_keeps_its_relay_and_repeats_its_schedule() {
    let script = "knee set port.server.down=true; knee set --restore; sleep 0.5
        socat -u TCP:localhost:7000 -; knee stats --json | jq -r .ports.server.settings.delay";
    let said = Lab::new().run(&format!(
        "knee link -q --at 0.2s:delay=7ms --server 'echo hello | socat -u - TCP-LISTEN:7000,bind=127.0.0.1' \
         --wait-port 7000 -- sh -ec '{script}'"
    ));
    assert_eq!(said, "hello\n7ms\n");
}
