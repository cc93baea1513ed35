//! `knee link`, and the recipes in the guide.

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::lab::{Lab, wait_until};

#[test]
fn a_command_runs_behind_the_link_without_privilege() {
    let lab = Lab::new();
    let link = "unshare --map-user=1000 --map-group=1000 knee link --rate 20mbit --up-rate 10mbit --delay 10ms --queue dualpi2";
    let output = lab.try_run(&format!(
        "{link} --server 'iperf3 -s' --wait-port 5201 --report page.html -- \
         sh -c 'ping -c 1 $KNEE_PEER6 >&2; iperf3 -c $KNEE_PEER -C cubic -t 3 -J; knee stats --json > stats'"
    ));
    let (report, errors): (serde_json::Value, _) =
        (serde_json::from_slice(&output.stdout).unwrap(), String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success() && errors.contains("1 received") && errors.contains("toward"),
        "{errors}"
    );
    assert!(
        (7e6..10e6).contains(&report["end"]["sum_received"]["bits_per_second"].as_f64().unwrap())
    );
    let ports = lab.json("cat stats")["ports"].take();
    assert!(
        ports["server"]["marked"].as_u64() > Some(0) && ports["client"]["rate_bps"] == 20_000_000
    );
    assert!(lab.read("page.html").contains("ECN marks"));
}

#[test]
fn status_input_and_signals_pass_through() {
    let lab = Lab::new();
    let status = |command: &str| {
        lab.try_run(&format!("knee link --server true -- {command}; exit $?")).status.code()
    };
    assert_eq!(
        ["sh -c 'exit 7'", "sh -c 'kill -KILL $$'", "sh -c 'kill -34 $$'", "no-such-program", "/"]
            .map(status),
        [7, 137, 162, 127, 126].map(Some)
    );
    assert_eq!(
        lab.run("echo 'echo $KNEE_PEER' | SHELL=/bin/sh knee link --server 'echo noise'"),
        "198.18.0.6\n"
    );
    assert!(
        lab.fail("knee link --server no-such-program --wait-port 80 -- true")
            .contains("status 127")
    );
    assert!(lab.fail("knee link --rate 30mbps --server true -- true").contains("`30mbit`"));

    let link = lab.spawn(
        "knee link --server true -- sh -c 'trap \"exit 9\" TERM; touch ready; sleep 30 & wait'",
    );
    wait_until("the command", || lab.path("ready").exists());
    assert_eq!(link.end(SIGTERM).code(), Some(9));
}

#[test]
fn with_no_queue_named_tcp_gets_the_rate() {
    let lab = Lab::new();
    let output = lab.try_run(
        "knee link --rate 20mbit --delay 10ms --server 'iperf3 -s > /dev/null' --wait-port 5201 -- \
         sh -c 'iperf3 -c $KNEE_PEER -C cubic -t 3 -O 1 -J'",
    );
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(report["end"]["sum_received"]["bits_per_second"].as_f64() > Some(16e6));
    assert!(String::from_utf8_lossy(&output.stderr).contains("server  fq_codel"));

    let kinds = |flags: &str| {
        lab.run(&format!("knee link --print-config {flags} | grep ^kind | cut -d '\"' -f 2"))
    };
    assert_eq!(kinds("--limit 50"), "fq_codel\nfq_codel\n");
    assert_eq!(kinds("--up-set queue.mark_at=8"), "fq_codel\ndecbit\n");
    let said = lab.run("knee link --delay 1ms --server true -- true 2>&1");
    assert!(said.starts_with("knee: nothing was shaped") && said.lines().count() == 1, "{said}");
}

#[test]
fn an_error_names_the_flag_that_was_typed() {
    let lab = Lab::new();
    for (flags, error) in [
        ("--rate 0", "--rate: a rate must be more than zero"),
        ("--up-limit many", "--up-limit: expected a whole number"),
        ("--set jiter=1ms", "--set jiter: unknown key; did you mean `jitter`?"),
    ] {
        let said = lab.fail(&format!("knee link {flags} --server true -- true"));
        assert!(said.starts_with(&format!("knee: {error}")), "{said}");
    }
    assert!(lab.fail("knee link --latency 5ms -- true").contains("'--delay'"));
}

#[test]
fn nothing_is_left_behind_however_it_ends() {
    for (signal, child) in [(SIGTERM, "setsid sleep 60"), (SIGKILL, "sleep 60")] {
        let lab = Lab::new();
        let link = lab.spawn(&format!(
            "knee link --server '{child} & echo $! > server; wait' -- sh -c 'echo $KNEE_SOCKET > socket; echo $$ > client; exec sleep 60'"
        ));
        wait_until("the command", || !lab.read("client").is_empty());
        assert!(lab.is_alive("server") && lab.is_alive("client"));
        link.end(signal);
        let folder = std::path::Path::new(lab.read("socket").trim()).parent().unwrap().to_owned();
        wait_until("all to be gone", || {
            !lab.is_alive("server") && !lab.is_alive("client") && !folder.exists()
        });
    }
}

#[test]
fn many_links_can_end_in_the_callers_namespace_at_once() {
    let lab = Lab::new();
    lab.run("ip netns add @home");
    let before = lab.run("on home sh -c 'ip address; ip route'");
    let each = "knee link -q --delay 5ms -- sh -c \"ping -c 3 -i 0.2 \\$KNEE_PEER\"";
    let output = lab.run(&format!("on home sh -c 'for n in 1 2 3 4 5 6; do {each} & done; wait'"));
    assert_eq!(output.matches("3 received").count(), 6, "{output}");
    assert_eq!(lab.run("on home sh -c 'ip address; ip route'"), before);
}

#[test]
fn the_printed_config_is_one_that_run_takes() {
    let lab = Lab::new();
    let flags = "--rate 9mbit --down-trace t --up-loss 1% --queue FQ-CoDel --set queue.target=2ms --set workers=2";
    let summary = lab.run(&format!(
        "seq 5 > t; knee link {flags} --print-config > c.toml; knee check -c c.toml"
    ));
    assert!(
        summary.contains("client: a trace of mean 12 Mbit/s, fq_codel")
            && summary.contains("server: 9 Mbit/s"),
        "{summary}"
    );
    assert_eq!(lab.read("c.toml").matches("target = \"2ms\"").count(), 2);
}

#[test]
fn a_command_on_the_other_host_has_this_one_for_its_peer() {
    let script = "knee exec server -- sh -c \"echo \\$KNEE_PEER \\$KNEE_PEER6\"; \
                  knee exec server -- knee exec client -- sh -c \"echo \\$KNEE_PEER\"";
    let output = Lab::new().run(&format!("knee link --server true -- sh -c '{script}'"));
    assert_eq!(output, "198.18.0.2 fd6b:6e65::2\n198.18.0.6\n");
}
