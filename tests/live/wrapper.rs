//! `knee link` acts as the command that it wraps would.

use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal::{SIGCONT, SIGINT, SIGKILL, SIGTERM, SIGTSTP};

use crate::lab::{Lab, sleep_secs, wait_until};

#[test]
fn every_signal_reaches_the_command() {
    let lab = Lab::new();
    let names = "HUP QUIT USR1 USR2 ALRM PIPE WINCH URG XCPU ABRT 34 64";
    let traps = format!(
        "for s in {names}; do trap \"echo $s >> got\" $s; done; touch got; while sleep 0.01; do :; done"
    );

    let link =
        lab.spawn(&format!("env --default-signal knee link --server true -- sh -c '{traps}'"));
    wait_until("the command", || lab.path("got").exists());
    for name in names.split(' ') {
        lab.run(&format!("kill -{name} {}", link.id()));
        wait_until(name, || lab.read("got").ends_with(&format!("{name}\n")));
    }
    assert_eq!(link.end(SIGTERM).signal(), Some(SIGTERM as i32));
}

#[test]
fn keys_at_a_terminal_act_on_the_whole_job() {
    let lab = Lab::new();
    let tmux = |command: &str| lab.run(&format!("tmux -S tmux.sock {command}"));
    let state = || lab.run("cut -d ' ' -f 3 /proc/$(cat id)/stat");
    tmux("new-session -d 'timeout --foreground 100 env --default-signal bash --norc'");
    // `timeout` leaves the terminal's group, and a shell ends a loop only for a child that SIGINT killed.
    for wrapped in ["timeout 90", ""] {
        let job =
            format!("knee link --server true -- {wrapped} sh -c 'echo $$ > id; exec sleep 90'");
        std::fs::write(lab.path("loop"), format!("for n in 1 2; do {job}; done; touch finished"))
            .unwrap();
        lab.run("rm -f id prompt");
        tmux("send-keys 'bash loop' Enter");
        wait_until("the command", || !lab.read("id").is_empty());
        tmux("send-keys C-z");
        wait_until("it to be suspended", || state() == "T\n");
        wait_until("the shell", || tmux("capture-pane -p").contains("Stopped"));
        tmux("send-keys 'clear; fg' Enter");
        wait_until("it to go on", || state() == "S\n");
        let first = lab.read("id");
        tmux("send-keys C-c");
        wait_until("it to end", || {
            !std::path::Path::new(&format!("/proc/{}", first.trim())).exists()
        });
        tmux("send-keys 'touch prompt' Enter");
        wait_until("the prompt", || lab.path("prompt").exists() || lab.read("id") != first);
        assert!(lab.read("id") == first && !lab.path("finished").exists(), "{wrapped}");
    }
    tmux("send-keys exit Enter");
}

#[test]
fn a_command_that_ignores_suspension_keeps_its_link() {
    let lab = Lab::new();
    let script = "trap \"\" TSTP; touch ready; sleep 0.5; ping -c 1 $KNEE_PEER";
    let mut link = lab.spawn(&format!("knee link -q --server true -- sh -c '{script}'"));
    wait_until("the command", || lab.path("ready").exists());
    link.signal(SIGCONT);
    link.signal(SIGTSTP);
    assert!(link.wait().success());
}

#[test]
fn the_command_sees_its_own_devices_and_keeps_its_user() {
    let lab = Lab::new();
    let script = "id -u; ls /sys/class/net; cat /sys/class/net/client/mtu; sysctl -q net.ipv4.tcp_ecn=0; \
                  ip link set client txqueuelen 9; ping -c 1 $KNEE_PEER > /dev/null";
    let output = lab.run(&format!(
        "unshare --map-user=1000 --map-group=1000 knee link -q --server true -- sh -ec '{script}'"
    ));
    assert!(output.starts_with("1000\nclient\n") && output.ends_with("1500\n"), "{output}");
    assert!(!lab.run("ls /sys/class/net").contains("client"));
}

#[test]
fn any_file_may_be_a_pipe() {
    let lab = Lab::new();
    let bash = |script: &str| {
        std::fs::write(lab.path("script"), script).unwrap();
        lab.run("bash -e script")
    };
    let rate = "knee stats --json | jq .ports.server.rate_bps";
    assert_eq!(
        bash(&format!("knee link --up-trace <(seq 1 99) --server true -- sh -c '{rate}'")),
        "12000000\n"
    );
    let set = format!(
        "knee link --server true -- bash -c 'knee set port.server.trace=<(seq 2 2 98); {rate}'"
    );
    assert_eq!(bash(&set), "6000000\n");
    bash(
        "mkfifo trace page; seq 9 > trace & cat page > got & knee link --trace trace --report page --server true -- true; wait",
    );
    assert!(lab.read("got").ends_with("</html>\n"));
    bash(
        "seq 9 > near; knee check <(printf '[port.a]\\nhost = \"10.0.1.2/24\"\\ntrace = \"near\"')",
    );
    let recording = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/recording.jsonl");
    assert!(bash(&format!("knee report <(cat '{recording}')")).contains("<svg"));

    for waits in ["--trace trace", "--report page"] {
        let link =
            lab.spawn(&format!("env --default-signal knee link {waits} --server true -- true"));
        sleep_secs(1.0);
        assert_eq!(link.end(SIGINT).signal(), Some(SIGINT as i32));
    }
}

#[test]
fn nothing_is_left_after_a_sigkill_at_any_moment_of_the_start() {
    let lab = Lab::new();
    lab.run("mkdir tmp");
    // Whatever descends from the link has the lab's folder in its environment.
    let mark = format!("TMPDIR={}", lab.path("tmp").display());
    let left = format!("ls tmp; grep -lzsx '{mark}' /proc/[0-9]*/environ || true");
    for millis in (0..120).step_by(2) {
        let link =
            lab.spawn(&format!("env {mark} knee link --server 'sleep 99 & sleep 99' -- sleep 99"));
        sleep_secs(f64::from(millis) / 1e3);
        link.end(SIGKILL);
    }
    wait_until("all to be gone", || lab.run(&left).is_empty());
}

#[test]
fn a_sigkill_spares_a_group_that_has_the_number_of_a_script_which_has_ended() {
    let lab = Lab::new();
    lab.write(
        "script",
        "knee link --server 'echo $$ > server' -- sh -c 'echo $$ > command; exec sleep 99' & link=$!
         until [ -s command ]; do sleep 0.01; done
         echo $(($(cat server) - 1)) > /proc/sys/kernel/ns_last_pid
         setsid sleep 99 & stranger=$!
         [ $stranger = $(cat server) ]
         sleep 0.2; kill -KILL $link
         while kill -0 $(cat command) 2> /dev/null; do sleep 0.01; done
         sleep 0.2; cut -d ' ' -f 3 /proc/$stranger/stat",
    );
    assert_eq!(lab.run("timeout 60 unshare --pid --kill-child --mount-proc bash -e script"), "S\n");
}

#[test]
fn ctrl_c_ends_a_link_at_any_moment_of_its_start() {
    let lab = Lab::new();
    for millis in (0..150).step_by(5) {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let path = nix::unistd::ttyname(&terminal.slave).unwrap();
        let command = "setsid --ctty env --default-signal knee link --rtt 1ms -- sleep 99";
        let mut link = lab.spawn(&format!("{command} < {}", path.display()));
        let name = format!("/proc/{}/comm", link.id());
        while std::fs::read_to_string(&name).unwrap() != "knee\n" {
            assert!(link.is_running());
        }
        sleep_secs(f64::from(millis) / 1e3);
        nix::unistd::write(&terminal.master, b"\x03").unwrap();
        assert_eq!(link.wait().signal(), Some(SIGINT as i32));
    }
}
