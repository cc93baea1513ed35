//! `knee attach --container` with Docker and Podman, which need real root. Each test has an engine
//! of its own, with its own files, in a network namespace that has no way out.

use nix::sys::signal::Signal::{SIGINT, SIGTERM};

use crate::lab::{Lab, Process, least_ping, wait_until};
use crate::manual;

const SET_UP: &str = r#"
for folder in /run /var/lib /dev/shm /dev/net; do mount -t tmpfs tmpfs $folder; done
mknod -m 666 /dev/net/tun c 10 200; ip link set lo up; chmod 755 .
echo nobody:300000:65536 > ids; mount --bind ids /etc/subuid; mount --bind ids /etc/subgid
install -d -o nobody /run/nobody
mkdir -p image/bin image/www; cp "$(command -v busybox)" image/bin; echo hello > image/www/index.html
tar -C image -cf image.tar .
echo '{}' > docker.json
cat > podman.conf << END
containers.default_ulimits = []
engine = { runtime = "runc", cgroup_manager = "cgroupfs", events_logger = "none" }
network.network_config_dir = "/run/nobody/networks"
END
touch ready; exec sleep 600
"#;
/// It ends by itself.
const CONTAINER: &str =
    "--name db -p 127.0.0.1:8080:80 box /bin/busybox timeout 300 /bin/busybox httpd -f -h /www";
const ROOTLESS: &str = "setpriv --reuid nobody --regid nogroup --clear-groups \
    env HOME=/run/nobody XDG_RUNTIME_DIR=/run/nobody podman";
const PUBLISHED: &str = "127.0.0.1:8080";

pub struct Engine {
    command: &'static str,
    daemon: Option<Process>,
    /// Holds the namespaces.
    machine: Process,
    pub lab: Lab,
}

impl Engine {
    pub fn start(command: &'static str) -> Self {
        let lab = Lab::new();
        lab.write("set-up", SET_UP);
        let mut machine = lab.spawn("unshare --mount --net sh -e set-up");
        wait_until("the namespaces", || machine.is_running() && lab.path("ready").exists());
        let mut engine = Self { command, daemon: None, machine, lab };
        if command == "docker" {
            let flags =
                "--config-file docker.json --storage-driver vfs --iptables=false --bridge none";
            let daemon =
                engine.daemon.insert(engine.spawn(&format!("dockerd {flags} 2> docker.log")));
            wait_until("dockerd's socket", || {
                assert!(daemon.is_running(), "{}", engine.lab.read("docker.log"));
                engine.lab.read("docker.log").contains("API listen")
            });
        }
        engine.run(&format!("{command} import image.tar box"));
        engine
    }

    pub fn inside(&self, command: &str) -> String {
        format!(
            "nsenter --target {} --mount --net --wd env --default-signal -u DOCKER_HOST -u DOCKER_CONTEXT \
             CONTAINERS_CONF=$PWD/podman.conf STORAGE_DRIVER=vfs {command}",
            self.machine.id()
        )
    }

    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        self.lab.run(&self.inside(command))
    }

    pub fn spawn(&self, command: &str) -> Process {
        self.lab.spawn(&self.inside(command))
    }

    /// Runs a block of the manual, whose `./run-tests` is the script `tests`.
    pub fn run_block(&self, page: &str, kind: &str, tests: &str) -> String {
        self.lab.write("run-tests", format!("#!/bin/sh\n{tests}"));
        self.lab.write("block", manual::blocks(page, kind).concat().replace("sudo ", ""));
        self.run("sh -ec 'chmod +x run-tests; . ./block'")
    }

    fn attach(&self, flags: &str) -> Process {
        let mut knee = self.spawn(&format!("knee attach -s knee.sock --rtt 300ms {flags} 2> said"));
        wait_until("the attachment", || {
            assert!(knee.is_running(), "{}", self.lab.read("said"));
            self.lab.path("knee.sock").exists()
        });
        knee
    }

    /// Whether a page took two of the line's RTTs.
    fn is_slow(&self, place: &str) -> bool {
        let curl = format!("curl -sS --noproxy '*' --max-time 20 -w '%{{time_total}}' {place}");
        wait_until("the server", || self.lab.try_run(&self.inside(&curl)).status.success());
        self.run(&curl).strip_prefix("hello\n").unwrap().parse::<f64>().unwrap() >= 0.6
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.lab.try_run(&self.inside(&format!("{} kill db", self.command)));
        self.lab.try_run(&self.inside(&format!("{} rm -f db", self.command)));
        match self.daemon.take() {
            Some(daemon) => drop(daemon.end(SIGTERM)),
            // This ends the process that holds a rootless Podman's user namespace.
            None => {
                drop(self.lab.try_run(&self.inside(&format!("{} system migrate", self.command))))
            }
        }
    }
}

fn shapes_what_it_says(command: &'static str) {
    let engine = Engine::start(command);
    let (lab, run) = (&engine.lab, |words: &str| engine.run(&format!("{command} {words}")));
    let refusal =
        |words: &str| lab.fail(&engine.inside(&format!("knee attach --container {words}")));
    run("network create --subnet 172.30.1.0/24 front");
    run(&format!("run -d --network front --ip 172.30.1.2 {CONTAINER}"));
    assert!(
        !engine.is_slow(PUBLISHED) && refusal("'db; true'").contains("cannot find the container")
    );

    let mut knee = engine.attach("--container db");
    assert!(engine.is_slow("172.30.1.2") && engine.is_slow(PUBLISHED));
    assert!(!lab.read("said").contains("WARN"), "{}", lab.read("said"));
    run("restart -t 0 db");
    assert!(knee.wait().success() && lab.read("said").contains("has gone"));
    assert!(!engine.is_slow(PUBLISHED));

    lab.configure(
        "daemon",
        "attach.db.container = 'db'\nport.db-up.delay = '300ms'\nport.db-down = {}",
    );
    run("stop -t 0 db");
    assert!(refusal("db").contains("is not running"));
    // Under systemd it waits.
    let daemon = engine.spawn("env NOTIFY_SOCKET=/run/nothing knee run daemon.toml 2> log");
    wait_until("it to wait", || lab.read("log").contains("waiting"));
    run("start db");
    wait_until("the daemon", || lab.read("log").contains("ready"));
    assert!(engine.is_slow(PUBLISHED));
    run("restart -t 0 db");
    wait_until("it to notice", || lab.read("log").contains("has gone"));
    lab.run("knee reload -s daemon.sock");
    assert!(engine.is_slow(PUBLISHED) && daemon.end(SIGTERM).success());

    run("network create --internal --subnet 172.30.2.0/24 back");
    run("network connect back db");
    let knee = engine.attach("--container db");
    assert!(lab.read("said").contains("--device eth1"), "{}", lab.read("said"));
    assert!(engine.is_slow("172.30.1.2") && knee.end(SIGINT).success());
    let _knee = engine.attach("--container db --device eth1");
    assert!(!engine.is_slow("172.30.1.2"));
}

#[test]
fn docker_has_its_container_shaped_by_every_way_in() {
    shapes_what_it_says("docker");
}

#[test]
fn podman_has_its_container_shaped_by_every_way_in() {
    shapes_what_it_says("podman");
}

#[test]
fn docker_in_another_pid_namespace_does_not_get_a_stranger_shaped() {
    let engine = Engine::start("docker");
    engine.run("docker network create front");
    engine.run(&format!("docker run -d --network front {CONTAINER}"));
    engine.lab.write(
        "script",
        "id=$(docker inspect --format '{{.State.Pid}}' db); echo $((id - 1)) > /proc/sys/kernel/ns_last_pid
         unshare --net sleep 60 & [ $! = $id ]; sleep 0.2
         ! knee attach --container db --for 1s 2>&1",
    );
    let said = engine.run("unshare --pid --kill-child --mount-proc sh -e script");
    assert!(said.contains("is not that container's"), "{said}");
}

#[test]
fn a_rootless_container_is_warned_of_since_its_published_port_passes_the_device_by() {
    let engine = Engine::start(ROOTLESS);
    engine.run(&format!("{ROOTLESS} run -d --network slirp4netns {CONTAINER}"));
    let id = engine.run(&format!("{ROOTLESS} inspect --format '{{{{.State.Pid}}}}' db"));
    let _knee = engine.attach(&format!("--pid {}", id.trim()));
    assert!(engine.lab.read("said").contains("rootless") && !engine.is_slow(PUBLISHED));
    let ping = engine.run(&format!("nsenter --net --target {} ping -c 1 10.0.2.2", id.trim()));
    assert!(crate::lab::least_ping(&ping) >= 300.0, "{ping}");
}

#[test]
fn podman_takes_the_manuals_commands() {
    let engine = Engine::start("podman");
    engine.run("podman network create --subnet 172.30.1.0/24 front");
    engine.run(&format!("podman run -d --network front --ip 172.30.1.2 {CONTAINER}"));
    let said = engine.run_block("docs/programs.md", "sh container", "ping -c 5 -i 0.1 172.30.1.2");
    assert!((80.0..200.0).contains(&least_ping(&said)), "{said}");
    assert!(engine.lab.read("db.html").contains("<figure"));
}
