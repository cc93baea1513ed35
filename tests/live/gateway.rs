//! `knee gateway`. It loads BPF programs, so these need real root. A second knee is the provider.
//!
//! ```text
//! a 192.168.1.2 --- router (NAT) wan 10.0.3.2 --- veth --- left --- TUN --- 20 Mbit/s, 40 ms --- right
//! b 192.168.2.2 -----/
//! ```

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};
use serde_json::Value;

use crate::lab::{Lab, Process, sleep_secs, two_ports, wait_until};

const LINE: &str = "rate = '20mbit'\ndelay = '20ms'\nqueue = { kind = 'fifo', limit = 1000 }";

fn provider(lab: &Lab) -> Process {
    lab.start(&two_ports(&format!("routes = '10.0.3.0/24'\n{LINE}"), LINE))
}

fn home(lab: &Lab) {
    lab.run(
        "set -e; for host in router a b; do ip netns add @$host; done; router='ip -n @router'
         $router link add wan up type veth peer name modem netns @left; ip -n @left link set modem up
         $router address add 10.0.3.2/24 dev wan; ip -n @left address add 10.0.3.1/24 dev modem
         $router route add default via 10.0.3.1; n=1
         for host in a b; do
             $router link add to-$host up type veth peer name eth0 netns @$host; ip -n @$host link set eth0 up
             $router address add 192.168.$n.1/24 dev to-$host; ip -n @$host address add 192.168.$n.2/24 dev eth0
             ip -n @$host route add default via 192.168.$n.1; n=2
         done
         for host in left router; do ip netns exec @$host sysctl -q net.ipv4.ip_forward=1; done
         ip netns exec @router nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }
             add rule ip nat out oifname wan masquerade'",
    );
}

pub fn gateway(lab: &Lab, flags: &str) -> Process {
    lab.write("said", "");
    let mut knee = lab.spawn(&format!("knee gateway -s gateway.sock {flags} 2> said"));
    wait_until("the gateway", || {
        assert!(knee.is_running(), "{}", lab.read("said"));
        lab.read("said").contains("ready")
    });
    knee
}

pub fn port(lab: &Lab, name: &str) -> Value {
    lab.json("knee stats -s gateway.sock --json")["ports"][name].take()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// The median of the ms that a second of pings takes over the line's 40.
fn added_delay(lab: &Lab, host: &str) -> f64 {
    let output = lab.run(&format!("on {host} ping -c 21 -i 0.05 10.0.2.2"));
    let times =
        output.split("time=").skip(1).filter_map(|rest| rest.split(' ').next()?.parse().ok());
    let mut times: Vec<f64> = times.collect();
    times.sort_by(f64::total_cmp);
    times[times.len() / 2] - 40.0
}

fn goodput_mbit(lab: &Lab, file: &str) -> f64 {
    number(&lab.json(&format!("cat {file}"))["end"]["sum_received"]["bits_per_second"]) / 1e6
}

#[test]
fn hosts_behind_a_nat_share_a_full_line_equally_and_its_queue_is_short() {
    let lab = Lab::new();
    let _provider = provider(&lab);
    home(&lab);
    let _servers = [5201, 5202]
        .map(|port| lab.serve("right", &format!("iperf3 -s -p {port} > /dev/null"), port));
    let gateway = gateway(&lab, "--netns @router --device wan --report run.html");
    let download = "iperf3 -c 10.0.2.2 -R -C cubic -J -O 3 -t 5";
    let mut hosts = [
        lab.spawn(&format!("on a {download} -P 6 > a.json")),
        lab.spawn(&format!("on b {download} -p 5202 > b.json")),
    ];
    sleep_secs(4.0);
    let (added, down) = (added_delay(&lab, "b"), port(&lab, "down"));
    assert!(lab.run("knee stats -s gateway.sock").contains("rate found"));
    assert!(hosts.iter_mut().all(|host| host.wait().success()));
    let [a, b] = ["a.json", "b.json"].map(|file| goodput_mbit(&lab, file));
    assert!(
        added < 30.0 && a + b > 16.0 && (0.5..2.0).contains(&(a / b)),
        "{added} ms, {a} and {b} Mbit/s"
    );
    assert!((14e6..26e6).contains(&number(&down["auto"]["rate_bps"])), "{down}");
    assert!(gateway.end(SIGTERM).success());
    assert!(lab.read("run.html").contains("Delay in the far queue"));
    assert!(added_delay(&lab, "a") < 10.0);
}

#[test]
fn it_holds_the_machine_s_own_upload_on_a_raw_ip_device_that_goes_and_comes_back() {
    let lab = Lab::new();
    lab.run("ip netns add @left; ip netns add @right");
    let config = two_ports(
        &format!("default_route = true\n{LINE}"),
        &format!("default_route = true\n{LINE}"),
    );
    let provider = lab.start(&config);
    let _gateway = gateway(&lab, "--netns @left --device left");
    lab.run("ip -n @left link set left down; ip -n @left link set left up");
    assert!(provider.end(SIGTERM).success());
    wait_until("it to miss the device", || lab.read("said").contains("has gone"));
    let _provider = lab.start(&config);
    wait_until("it to find the device", || lab.read("said").contains("is back"));
    let _server = lab.serve("right", "iperf3 -s > /dev/null", 5201);
    let mut upload = lab.spawn("on left iperf3 -c fd00:2::2 -C cubic -P 2 -J -O 2 -t 4 > up.json");
    sleep_secs(3.5);
    let (added, up) = (added_delay(&lab, "left"), port(&lab, "up"));
    assert!(upload.wait().success());
    let goodput = goodput_mbit(&lab, "up.json");
    assert!(added < 30.0 && goodput > 16.0, "{added} ms, {goodput} Mbit/s");
    assert!(
        up["flows"][0]["window_bytes"].is_number() && up["dropped"] == serde_json::json!({}),
        "{up}"
    );
}

#[test]
fn traffic_goes_by_while_it_is_stopped_and_the_same_flows_are_steered_again() {
    let lab = Lab::new();
    let _provider = provider(&lab);
    let _server = lab.serve("right", "iperf3 -s > /dev/null", 5201);
    let gateway = gateway(&lab, "--netns @left --device left");
    let mut download = lab.spawn("on left iperf3 -c 10.0.2.2 -R -C cubic -P 2 -t 20 > /dev/null");
    sleep_secs(2.0);
    gateway.signal(SIGSTOP);
    sleep_secs(1.0);
    let before = lab.count("left", "tx_bytes");
    sleep_secs(2.0);
    let carried = lab.count("left", "tx_bytes") - before;
    gateway.signal(SIGCONT);
    assert!(carried > 2_000_000, "{carried} bytes");
    sleep_secs(10.0);
    let (added, down) = (added_delay(&lab, "left"), port(&lab, "down"));
    assert!(added < 30.0 && down["flows"][0]["window_bytes"].is_number(), "{added} ms: {down}");
    assert!(number(&down["fail_opens"]) >= 1.0 && number(&down["failed_open"]) > 1000.0, "{down}");
    assert!(download.wait().success() && lab.read("said").contains("traffic went by it"));
}

#[test]
fn an_observer_leaves_the_line_bloated_and_says_so_and_a_bound_holds() {
    let lab = Lab::new();
    let _provider = provider(&lab);
    let _server = lab.serve("right", "iperf3 -s > /dev/null", 5201);
    let observer = gateway(&lab, "--netns @left --device left --observe");
    let mut download = lab.spawn("on left iperf3 -c 10.0.2.2 -R -C reno -P 4 -t 5 > /dev/null");
    sleep_secs(3.0);
    let (added, down) = (added_delay(&lab, "left"), port(&lab, "down"));
    let far_ms = number(&down["auto"]["far_delay_us"]) / 1e3;
    assert!(added > 100.0 && (0.5..2.0).contains(&(far_ms / added)), "{added} ms: {down}");
    assert!(
        down["flows"][0]["window_bytes"].is_null() && down["queue_delay_us"]["max"] == 0,
        "{down}"
    );
    // It carries only ACKs and pings, whose delay is the download's.
    let up = port(&lab, "up")["auto"].take();
    assert!(up["rate_bps"].is_null() && up["far_delay_us"].is_null(), "{up}");
    assert!(number(&up["max_far_delay_us"]) / 1e3 < added / 2.0, "{added} ms: {up}");
    assert!(download.wait().success() && observer.end(SIGTERM).success());
    assert!(lab.read("said").contains("at worst"));

    let _gateway = gateway(&lab, "--netns @left --device left --down-rate 5mbit");
    lab.run("on left iperf3 -c 10.0.2.2 -R -C cubic -J -O 1 -t 3 > down.json");
    assert!((4.0..5.2).contains(&goodput_mbit(&lab, "down.json")), "{}", lab.read("down.json"));
}

#[test]
fn a_line_with_no_delay_of_its_own_is_held_and_its_rate_outlasts_the_load() {
    let lab = crate::attach::node();
    lab.run("on node tc qdisc add dev veth0 root tbf rate 10mbit burst 16kb limit 1500kb");
    let _server = lab.serve("node", "iperf3 -s > /dev/null", 5201);
    let _gateway = gateway(&lab, "--netns @box --device eth0 --probe 172.17.0.1");
    let mut download = lab.spawn("on box iperf3 -c 172.17.0.1 -R -C reno -P 4 -t 5 > /dev/null");
    sleep_secs(2.5);
    let least_ms = crate::lab::least_ping(&lab.run("on box ping -c 10 -i 0.1 172.17.0.1"));
    assert!(least_ms < 100.0 && download.wait().success(), "{least_ms} ms");
    sleep_secs(1.0);
    let down = port(&lab, "down");
    assert!((5e6..15e6).contains(&number(&down["auto"]["rate_bps"])), "{down}");
}

#[test]
fn udp_is_held_by_a_probe_s_pings_and_with_no_probe_nothing_is_sent() {
    let lab = Lab::new();
    let _provider = provider(&lab);
    let _receiver = lab.spawn("on right knee recv 0.0.0.0:7000 > /dev/null 2>&1");
    let upload = || {
        let mut sender =
            lab.spawn("on left knee send 10.0.2.2 --algorithm cubic --time 7s > /dev/null");
        sleep_secs(4.0);
        let (before, mut states) = (lab.stats("right"), Vec::new());
        for _ in 0..10 {
            sleep_secs(0.2);
            states.push(port(&lab, "up")["auto"]["state"].take());
        }
        let after = lab.stats("right");
        assert!(sender.wait().success());
        let waited = |it: &Value| {
            number(&it["queue_delay_us"]["mean"]) * number(&it["queue_delay_us"]["count"])
        };
        let packets = number(&after["tx_packets"]) - number(&before["tx_packets"]);
        (states, (waited(&after) - waited(&before)) / packets / 1e3, packets)
    };
    let silent = gateway(&lab, "--netns @left --device left");
    let (states, bloated_ms, _) = upload();
    assert!(
        states.contains(&"no_signal".into()) && lab.kernel_count("right", "IcmpInEchos") == 0,
        "{states:?}"
    );
    assert!(silent.end(SIGTERM).success());
    let _gateway = gateway(&lab, "--netns @left --device left --probe 10.0.2.2");
    let (states, held_ms, packets) = upload();
    assert!(states.contains(&"shaping".into()), "{states:?}");
    assert!(
        held_ms < 25.0 && bloated_ms > 50.0 && packets > 2000.0,
        "{held_ms} and {bloated_ms} ms, {packets} packets"
    );
}

#[test]
fn a_wrong_flag_is_named_and_the_printed_config_is_valid() {
    let lab = Lab::new();
    lab.run("ip netns add @left");
    for (flags, cause) in [
        ("--device eth9", "has no device \"eth9\""),
        ("--device lo --up-rate fast", "--up-rate"),
        ("--device lo --probe example.com", "--probe"),
    ] {
        let error = lab.fail(&format!("knee gateway --netns @left {flags}"));
        assert!(error.contains(cause), "{error}");
    }
    lab.run("knee gateway --device eth0 --probe 192.0.2.1 --print-config > mine.toml && knee check mine.toml");
}
