//! `knee set`, `knee reload` and the schedule.

use nix::sys::signal::Signal::SIGHUP;

use crate::lab::{Lab, sleep_secs, two_ports, wait_until};

const THIRD: &str = "[port.third]\nnetns = '@third'\nhost = '10.0.3.2/24'\n";

#[test]
fn changes_under_traffic_lose_nothing() {
    for workers in [1, 2] {
        let lab = Lab::new();
        let with = |more: &str| {
            format!("workers = {workers}\n{}", two_ports("", &format!("rate = '20mbit'\n{more}")))
        };
        let _daemon = lab.start(&with(""));
        let mut ping = lab.spawn("on left ping -q -c 300 -i 0.01 10.0.2.2 > ping");
        for settings in [
            "port.right.rate=5mbit port.right.delay=30ms",
            "port.right.queue.kind=codel",
            "'port.*.delay=1ms'",
        ] {
            sleep_secs(0.3);
            lab.run(&format!("knee set -s knee.sock {settings}"));
        }
        assert!(
            lab.stats("right")["queue"] == "codel" && lab.count("right", "rate_bps") == 5_000_000
        );

        lab.configure("knee", &with(THIRD));
        lab.run("knee reload -s knee.sock");
        lab.run("on third ping -c 1 10.0.1.2");
        assert_eq!(lab.count("right", "rate_bps"), 20_000_000, "a reload undoes a set");
        lab.configure("knee", &with(""));
        lab.run("knee reload -s knee.sock");
        assert_eq!(lab.namespaces(), ["left", "right"]);

        ping.wait();
        assert!(lab.read("ping").contains("300 received"), "{}", lab.read("ping"));
    }
}

#[test]
fn a_bad_change_is_refused_whole() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", "rate = '20mbit'"));
    let cases = [
        ("port.right.delay=soon", "port.right.delay: `soon` is not a number"),
        ("port.right.qeue.limit=5", "did you mean `queue`?"),
        ("port.rihgt.delay=1ms", "the ports are left, right"),
        ("port.right.offload=false", "`offload` cannot change on a running port"),
        ("workers=2", "only at a restart"),
        ("port.left.trace=pipe", "is not a regular file"),
    ];
    lab.run("mkfifo pipe");
    for (setting, cause) in cases {
        let error = lab.fail(&format!("knee set -s knee.sock port.right.rate=1mbit {setting}"));
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(lab.count("right", "rate_bps"), 20_000_000);
}

#[test]
fn a_trace_that_is_set_again_is_read_again() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", ""));
    let rates = [1, 2].map(|period| {
        lab.run(&format!("echo {period} > trace; knee set -s knee.sock port.right.trace=trace"));
        lab.count("right", "rate_bps")
    });
    assert_eq!(rates[0], 2 * rates[1]);
}

#[test]
fn a_reload_moves_routes_and_a_bad_one_leaves_all_as_it_was() {
    let lab = Lab::new();
    lab.run("ip netns add @left && ip -n @left route add blackhole 10.0.9.0/24");
    let daemon = lab.start(&two_ports("", "routes = '10.0.7.0/24'"));
    let routes = || lab.run("on left ip route");
    lab.configure("knee", &two_ports("", "routes = '10.0.8.0/24'"));
    daemon.signal(SIGHUP);
    wait_until("the reload", || lab.read("knee.log").contains("reloaded"));
    let good = routes();
    assert!(good.contains("10.0.8.0/24") && !good.contains("10.0.7.0/24"));

    let clashing = format!("rate = '1mbit'\nroutes = ['10.0.6.0/24', '10.0.9.0/24']\n{THIRD}");
    for (keys, cause) in [
        ("rate = 'fast'", "knee.toml:10: port.right.rate"),
        (&clashing, "already has a route to 10.0.9.0/24"),
    ] {
        lab.configure("knee", &two_ports("", keys));
        assert!(
            lab.fail("knee reload -s knee.sock").contains(cause)
                && lab.read("knee.log").contains(cause)
        );
        assert_eq!((routes(), lab.namespaces().len()), (good.clone(), 2));
        assert!(lab.stats("right")["rate_bps"].is_null());
        lab.ping("-c 1");
    }
}

#[test]
fn a_schedule_makes_its_changes_in_turn() {
    let lab = Lab::new();
    let schedule = "[[change]]\nat = '1s'\nport.right.down = true\n[[change]]\nat = '2s'\nport.right = { down = false, rate = '3mbit' }";
    let _daemon = lab.start(&two_ports("", schedule));
    lab.ping("-c 30 -i 0.1");
    assert!(
        (7..=13).contains(&lab.dropped("right")) && lab.count("right", "rate_bps") == 3_000_000
    );
}

#[test]
fn set_says_when_it_eases_a_delay_in() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", ""));
    let set = |keys: &str| lab.run(&format!("knee set -s knee.sock {keys} 2>&1"));
    assert_eq!(set("port.right.delay=60s"), "");
    lab.fail("on left ping -c 1 -W 0.1 10.0.2.2");
    assert!(set("port.right.delay=50s").contains("eased in over 40 s"));
    assert_eq!(set("port.right.delay=0 port.right.ease_delay=false"), "");
    lab.ping("-c 1 -W 3");
}

#[test]
fn a_schedule_that_is_set_while_it_runs_is_checked_and_counts_from_then() {
    let lab = Lab::new();
    let _daemon = lab.start(&two_ports("", "rate = '1mbit'"));
    let schedule = |rate: &str| {
        format!("knee set -s knee.sock 'change=[{{at=\"1s\", port.right.rate=\"{rate}\"}}]'")
    };
    assert!(lab.fail(&schedule("fast")).contains("change.1"));
    sleep_secs(1.0);
    let start = std::time::Instant::now();
    lab.run(&schedule("2mbit"));
    wait_until("the change", || lab.count("right", "rate_bps") == 2_000_000);
    assert!(start.elapsed().as_secs() >= 1);
}
