//! Machines that are not like a developer's: no IPv6, a container's limits, other users' files.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use crate::lab::{Lab, two_ports, wait_until};

const PING: &str = "sh -c 'ping -c 1 $KNEE_PEER > /dev/null && echo ${KNEE_PEER6:-none}'";

#[test]
fn a_link_that_cannot_have_ipv6_has_ipv4() {
    let lab = Lab::new();
    assert_eq!(lab.run(&format!("knee link --set mtu=576 --server true -- {PING}")), "none\n");
    lab.run("ip netns add @left; ip netns exec @left sysctl -q net.ipv6.conf.all.disable_ipv6=1");
    assert_eq!(lab.run(&format!("on left knee link -- {PING}")), "none\n");
    lab.configure("knee", &two_ports("", ""));
    assert!(lab.fail("knee run knee.toml").contains("IPv6 is turned off in its namespace"));
}

#[test]
fn a_link_runs_where_sysctls_are_read_only_and_says_what_it_could_not_set() {
    let lab = Lab::new();
    std::fs::write(
        lab.path("script"),
        format!("mount --bind -o ro /proc/sys /proc/sys; knee link --rate 1gbit --delay 40ms --server true -- {PING}"),
    )
    .unwrap();
    let said = lab.run("unshare --mount sh -e script 2>&1");
    assert!(
        said.contains("cannot set net.ipv4.tcp_ecn")
            && said.contains("cannot set net.ipv4.tcp_wmem"),
        "{said}"
    );
}

#[test]
fn root_is_told_which_capability_it_lacks() {
    let lab = Lab::new();
    lab.configure("knee", &two_ports("", ""));
    let said = lab.fail("setpriv --bounding-set -sys_admin --inh-caps -all knee run knee.toml");
    assert!(said.contains("CAP_SYS_ADMIN") && said.contains("--cap-add SYS_ADMIN"), "{said}");
}

#[test]
fn knees_own_hosts_get_buffers_for_the_path_and_others_are_left_alone() {
    let lab = Lab::new();
    lab.run("ip netns add @right");
    let most = |host: &str| lab.run(&format!("on {host} sysctl -n net.ipv4.tcp_wmem | cut -f 3"));
    let usual = most("right");
    let _daemon = lab.start(&two_ports("delay = '40ms'", "delay = '40ms'"));
    lab.run("knee set -s knee.sock port.right.rate=4gbit");
    assert_eq!([most("left"), most("right")], ["160000000\n".into(), usual]);
}

#[test]
fn a_reload_reads_a_file_that_only_roots_privilege_reaches_and_waits_for_no_pipe() {
    let lab = Lab::new();
    lab.configure("knee", &two_ports("", ""));
    lab.run("mkdir theirs; cp knee.toml theirs; chmod 000 theirs; mkfifo pipe");
    let _daemon = lab.spawn("knee run theirs/knee.toml 2> log");
    wait_until("the daemon", || lab.read("log").contains("ready"));
    lab.run("knee reload -s knee.sock");

    lab.configure("knee", &two_ports("", "trace = '../pipe'"));
    assert!(
        lab.fail("cp knee.toml theirs; knee reload -s knee.sock").contains("is not a regular file")
    );
    lab.ping("-c 1");
}

#[test]
fn readiness_is_sent_to_an_abstract_socket_too() {
    let lab = Lab::new();
    let name = format!("knee-test-{}", std::process::id());
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    lab.configure("knee", &two_ports("", ""));
    let _daemon = lab.spawn(&format!(
        "env NOTIFY_SOCKET=$(printf '\\100'){name} knee run knee.toml 2> /dev/null"
    ));
    let mut message = [0; 8];
    manager.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1\n");
}

#[test]
fn a_full_disk_is_named_and_costs_no_earlier_page() {
    let lab = Lab::new();
    lab.write(
        "script",
        "mkdir small; mount -t tmpfs -o size=8k,nr_inodes=4 tmpfs small; cd small
         echo earlier > page; head -c 4096 /dev/zero > filler
         ! knee link --report page --server true -- true; cat page; ls -A
         touch last; ! TMPDIR=$PWD knee link --server true -- true",
    );
    let said = lab.run("unshare --mount sh -e script 2>&1");
    assert!(said.contains("cannot write page: No space left"), "{said}");
    assert!(said.contains("\nearlier\nfiller\npage\n"), "{said}");
    assert!(said.contains("/small (TMPDIR names another place): no storage space"), "{said}");
}

#[test]
fn too_few_descriptors_are_named_wherever_they_run_out() {
    let lab = Lab::new();
    let link = format!("knee link -q --rtt 1ms -- {PING}");
    for limit in 6..=70 {
        let output = lab.try_run(&format!("exec 2>&1; ulimit -n {limit}; {link}"));
        let said = String::from_utf8_lossy(&output.stdout);
        let is_whole = output.status.success() && said.starts_with("fd6b:");
        assert!(is_whole || limit < 70 && said.contains("Too many open files"), "{limit}: {said}");
    }
}

#[test]
fn no_thread_of_a_link_keeps_every_capability() {
    let lab = Lab::new();
    let script = "sleep 0.5; for task in /proc/$PPID/task/*; do echo $(cat $task/comm; grep CapPrm $task/status); done";
    let threads = lab.run(&format!("knee link -- sh -c '{script}'"));
    for name in ["knee ", "knee-control", "knee-housekeep"] {
        assert!(threads.contains(name), "{threads}");
    }
    for thread in threads.lines() {
        let held = u64::from_str_radix(thread.rsplit(' ').next().unwrap(), 16).unwrap();
        let most = if thread.starts_with("knee ") { 8 } else { 4 };
        assert!(held.count_ones() <= most, "{threads}");
    }
}

#[test]
fn a_large_file_is_read_or_refused_in_bounded_memory() {
    let lab = Lab::new();
    lab.write("c.toml", "port.a = { host = '10.0.0.2/24', trace = 'trace', queue.kind = 'fifo' }");
    let interval =
        r#"{"streams":[{"a":1,"b":2,"c":3}],"sum":{"start":0,"end":1,"bits_per_second":8e6}},"#;
    let last = interval.trim_end_matches(',');
    for (file, [start, piece, end], megabytes, said) in [
        ("trace", ["1", ",", "1"], 250, "a line may have"),
        ("trace", [r#"{"TraceBwConfig":{"pattern":["#, "1,", "1]}}"], 250, "needs a time"),
        ("trace", [r#"{"StaticBwConfig":["#, "1,", "1]}"], 250, "one value may have"),
        ("trace", [r#"{"intervals":["#, interval, &format!("{last}]}}")], 160, "mean 8 Mbit/s"),
        ("c.toml", ["a = [", "{a=1},", "]"], 16, "is too large"),
        ("c.toml", ["a = [", "{a=1},", "]"], 2, "c.toml:1"),
    ] {
        lab.write(file, [start, &piece.repeat(megabytes * 1_000_000 / piece.len()), end].concat());
        let output = lab.try_run("ulimit -v 2000000; knee check c.toml 2>&1");
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(text.contains(said), "{piece}: {text}");
    }
}

#[test]
fn check_gives_the_mean_and_the_range_of_a_trace_of_delay() {
    let lab = Lab::new();
    lab.write("c.toml", "port.a = { host = '10.0.0.2/24', delay_trace = 'delays' }");
    lab.write("delays", "s,ms\n0,10\n3,50\n4,10\n");
    let said = lab.run("knee check c.toml");
    assert!(
        said.contains("no rate, a trace of delay of mean 18.00 ms (10.00 to 50.00) over 5 s"),
        "{said}"
    );
}

#[test]
fn check_with_no_file_says_which_commands_work_and_the_remedy_for_the_rest() {
    let lab = Lab::new();
    let as_root = lab.run("knee check");
    assert!(as_root.contains("yes  tcx") && as_root.contains("yes  attach, gateway"), "{as_root}");

    let as_user = lab.run_as_nobody("true", "knee check");
    for line in
        ["yes  user namespaces", "yes  link, live", "no   attach, gateway: see root", "sudo"]
    {
        assert!(as_user.contains(line), "{as_user}");
    }
    for (set_up, cause, remedy) in [
        ("chmod 600 /dev/net/tun", "TUN devices", "chmod 666"),
        ("rm /dev/net/tun", "TUN devices", "modprobe tun"),
    ] {
        let said = lab.run_as_nobody(set_up, "! knee check");
        assert!(said.contains(&format!("no   link, live, grade, demo: see {cause}")), "{said}");
        assert!(said.contains(remedy) && said.contains("yes  sim"), "{said}");
    }
    let said = lab.fail(
        "unshare -Ur sh -c 'echo 0 > /proc/sys/user/max_user_namespaces; setpriv --bounding-set=-all knee check'",
    );
    assert!(said.contains("demo: see user namespaces") && said.contains("sudo sysctl"), "{said}");
}
