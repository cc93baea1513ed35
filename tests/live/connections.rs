//! Faults of a connection: `reset`, `refuse`, `offline`, and the rules that count its bytes.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use crate::lab::{Lab, Process, pattern, sleep_secs, two_ports};
use crate::ports::{self, PATIENCE};

/// On a device of each of two namespaces, so that an attachment is all there is of knee.
struct Attached {
    _knee: Process,
    lab: Lab,
}

impl Attached {
    fn new(flags: &str) -> Self {
        let lab = Lab::new();
        lab.run(
            "ip netns add @left; ip netns add @right
             ip link add eth0 netns @left type veth peer name eth0 netns @right
             for host in left:1 right:2; do
                 at=\"ip -n @${host%:*}\"; $at link set lo up; $at link set eth0 up
                 $at address add 10.0.2.${host#*:}/24 dev eth0
                 $at address add fd00:2::${host#*:}/64 dev eth0 nodad
             done",
        );
        let _knee = lab.spawn(&format!("knee attach --netns @left -s knee.sock {flags} 2> said"));
        crate::lab::wait_until("the socket", || lab.path("knee.sock").exists());
        Self { _knee, lab }
    }
}

fn listen(lab: &Lab, port: u16) -> TcpListener {
    lab.inside("right", || TcpListener::bind(("::", port)).unwrap())
}

fn connect(lab: &Lab, address: &str, server: &TcpListener) -> [TcpStream; 2] {
    let port = server.local_addr().unwrap().port();
    lab.inside("left", || ports::connect((address, port), server))
}

fn failure_of(mut stream: &TcpStream) -> ErrorKind {
    stream.read(&mut [0]).unwrap_err().kind()
}

fn still_works([client, served]: &[TcpStream; 2]) -> bool {
    (&*client).write_all(b"x").and_then(|()| (&*served).read_exact(&mut [0])).is_ok()
}

#[test]
fn on_attach_only_what_the_filter_takes_is_reset_and_refused() {
    let Attached { lab, _knee } = &Attached::new("--rtt 20ms --only 'port 9'");
    let (db, web) = (listen(lab, 5432), listen(lab, 80));
    let idle = ["10.0.2.2", "fd00:2::2"].map(|address| connect(lab, address, &db));
    let other = connect(lab, "10.0.2.2", &web);
    lab.run("knee fault -s knee.sock reset port 5432");
    let fresh = connect(lab, "10.0.2.2", &db);
    assert!(idle.iter().flatten().all(|end| failure_of(end) == ErrorKind::ConnectionReset));
    assert!(still_works(&other) && still_works(&fresh));

    lab.run("knee fault -s knee.sock refuse port 5432");
    let refusal = lab.inside("left", || TcpStream::connect("10.0.2.2:5432")).unwrap_err();
    assert!(refusal.kind() == ErrorKind::ConnectionRefused && still_works(&fresh));
    assert!(still_works(&connect(lab, "10.0.2.2", &web)));
    lab.run("knee fault -s knee.sock heal");
    assert!(still_works(&connect(lab, "10.0.2.2", &db)));
    let dropped = &lab.stats("client")["dropped"];
    assert_eq!((&dropped["reset"], &dropped["refused"]), (&2.into(), &1.into()));
}

#[test]
fn a_connection_gets_exactly_its_bytes_and_then_its_ending_on_a_lossy_line() {
    let lab = Lab::new();
    let limits =
        [("stall", 30_001), ("reset", 30_001), ("close", 30_001), ("reset", 0), ("close", 1448)];
    let rules = (limits.iter().zip(7000..)).map(|((key, bytes), port)| {
        format!("{{ match = 'src port {port}', {key}_after = {bytes} }}")
    });
    let left = format!("delay = '2ms'\nloss = '5%'\nrule = [{}]", Vec::from_iter(rules).join(","));
    let _knee = lab.start(&two_ports(&left, ""));
    for (&(key, bytes), port) in limits.iter().zip(7000..) {
        let server = listen(&lab, port);
        for address in ["10.0.2.2", "fd00:2::2"] {
            let (mut client, mut got) = match lab
                .inside("left", || TcpStream::connect((address, port)))
            {
                // The reset may come before the call has returned.
                Err(error) if bytes == 0 && error.kind() == ErrorKind::ConnectionReset => continue,
                connected => (connected.unwrap(), vec![0; bytes]),
            };
            client.set_read_timeout(Some(PATIENCE)).unwrap();
            let served = (bytes > 0).then(|| server.accept().unwrap().0);
            served.iter().for_each(|mut served| served.write_all(&pattern(40_000)).unwrap());
            client.read_exact(&mut got).unwrap();
            assert!(got == pattern(bytes));
            let patience = if key == "stall" { Duration::from_millis(500) } else { PATIENCE };
            client.set_read_timeout(Some(patience)).unwrap();
            let expected = match key {
                "stall" => Err(ErrorKind::WouldBlock),
                "reset" => Err(ErrorKind::ConnectionReset),
                _ => Ok(0),
            };
            assert_eq!(client.read(&mut [0]).map_err(|error| error.kind()), expected, "{key}");
            if let Some(served) = served.filter(|_| key != "stall") {
                served.set_read_timeout(Some(PATIENCE)).unwrap();
                assert_eq!(failure_of(&served), ErrorKind::ConnectionReset);
            }
        }
    }
}

#[test]
fn a_limit_ends_no_connection_after_its_rule_has_lapsed() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let rule = "--down-rule 'reset_after=1000, until=\"2s\"'";
    let (_knee, port) =
        ports::start(&lab, &format!("{rule} --proxy 0:{}", server.local_addr().unwrap()));
    let [mut client, mut served] = ports::connect(("127.0.0.1", port), &server);
    for (len, pause) in [(500, 2.5), (1000, 0.3), (1000, 0.0)] {
        served
            .write_all(&vec![0; len])
            .and_then(|()| client.read_exact(&mut vec![0; len]))
            .unwrap();
        sleep_secs(pause);
    }
}

#[test]
fn a_limit_may_pick_connections_and_one_that_is_never_reached_is_reported() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let flags = format!(
        "--proxy 0:{} --up-rule 'reset_after=1, connections=2' --down-rule stall_after=999",
        server.local_addr().unwrap()
    );
    let (knee, port) = ports::start(&lab, &flags);
    let survives = [(); 3].map(|()| {
        let ends = ports::connect(("127.0.0.1", port), &server);
        assert!(still_works(&ends));
        sleep_secs(0.3);
        still_works(&ends)
    });
    assert_eq!(survives, [true, false, true]);
    knee.end(nix::sys::signal::Signal::SIGTERM);
    let said = lab.read("said");
    assert_eq!(said.matches("no connection came to the limit").count(), 1, "{said}");
}

#[test]
fn offline_takes_the_commands_routes_away_and_heal_gives_them_back() {
    let lab = Lab::new();
    lab.write(
        "story",
        "reaches() { ping -c 1 -W 1 $KNEE_PEER > /dev/null && ping -c 1 -W 1 $KNEE_PEER6 > /dev/null; }
         reaches; knee fault offline; reaches 2>&1 | grep -o 'unreachable'; knee fault heal; reaches",
    );
    let said = lab.run("knee link -q --strict --server true --report run.html -- sh -e story");
    assert!(said == "unreachable\n" && lab.read("run.html").contains("offline"), "{said}");
}

#[test]
fn a_scheduled_reset_acts_among_nodes_and_a_simulation_refuses_it() {
    let lab = Lab::new();
    lab.write(
        "two.toml",
        "node.a = { command = 'socat TCP-LISTEN:7 PIPE', wait_port = 7 }\nnode.b = {}
         link.l = { between = ['a', 'b'], rtt = '10ms' }\nchange = [{ at = '2s', fault = 'reset' }]",
    );
    let said =
        lab.try_run("knee live two.toml --time 20s -- knee exec b socat -d -u TCP4:a:7 STDOUT");
    assert!(String::from_utf8_lossy(&said.stderr).contains("reset by peer"), "{said:?}");
    assert!(lab.fail("knee sim two.toml").contains("need real hosts"));
}
