//! Nodes behind NATs, with aioice as the peers and coturn as their STUN and TURN server.

use crate::lab::{Lab, python};
use crate::nodes::start;

const PEER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs/ice_peer.py");
/// aioice takes the first pair that works, so the relay is made slower than a direct pair's second try.
const SERVER: &str = "link.far = { between = ['turn', 'a,b'], rtt = '400ms' }
node.turn.wait_port = 3478
node.turn.command = 'turnserver -n --no-cli --no-tls --no-dtls --listening-ip 10.0.0.2 --relay-ip 10.0.0.2 \
    --lt-cred-mech --user peer:secret --realm test --userdb turn.db --pidfile turn.pid --log-file stdout > turn.log'
";

/// The kinds of candidate that the two peers came to use, and the packets that their NATs turned away.
fn connect(nats: [&str; 2]) -> (String, u64) {
    let lab = Lab::new();
    let _knee =
        start(&lab, &format!("{SERVER}node.a.nat = {}\nnode.b.nat = {}", nats[0], nats[1]), "");
    let peer =
        |own, other| format!("knee exec -s knee.sock {own} {} {PEER} {own} {other}", python());
    let used = lab.run(&format!("{} & {} && wait $!", peer("a", "b"), peer("b", "a")));
    let filtered = ["host a", "host b"]
        .map(|port| lab.stats(port)["dropped"]["filtered"].as_u64().unwrap_or(0));
    (used, filtered.iter().sum())
}

#[test]
fn ice_punches_through_two_home_nats_and_needs_its_relay_between_corporate_ones() {
    let (used, filtered) = connect(["'home'"; 2]);
    assert!(
        used.lines().count() == 2 && !used.contains("relay") && filtered > 0,
        "{filtered}: {used}"
    );
    let (used, _) = connect(["'corporate'"; 2]);
    assert!(used.lines().count() == 2 && used.lines().all(|it| it.contains("relay")), "{used}");
    let (used, _) =
        connect(["'carrier'", "{ preset = 'corporate', filtering = 'address_dependent' }"]);
    assert!(!used.contains("relay"), "{used}");
}

#[test]
fn a_nat_hides_its_node_from_all_but_the_test_s_own_host() {
    let lab = Lab::new();
    let echo = "command = 'socat TCP6-LISTEN:7,fork,ipv6only=0 SYSTEM:\"echo \\$SOCAT_PEERADDR\"', wait_port = 7";
    let _knee =
        start(&lab, &format!("node.a = {{ nat = 'home', {echo} }}\nnode.b = {{ {echo} }}"), "");
    let on = |node: &str, command: &str| {
        lab.try_run(&format!("knee exec -s knee.sock {node} {command}"))
    };
    for (family, public) in [(4, "ffff:0a00:0002"), (6, "fd00:0000:0000:0000:0000:0000:0000:0002")]
    {
        let connect = |to| format!("socat -u TCP{family}:{to}:7,connect-timeout=1 -");
        let seen = String::from_utf8(on("a", &connect("b")).stdout).unwrap();
        assert!(seen.contains(public), "{seen}");
        let ping = |to| format!("ping -{family} -c 1 -W 1 {to}");
        assert!(on("a", &ping("b")).status.success() && on("knee", &connect("a")).status.success());
        assert!(!on("b", &ping("a")).status.success() && !on("b", &connect("a")).status.success());
    }
    assert!(!on("b", "ping -c 1 -W 1 192.168.0.2").status.success());
}
