//! Containers as nodes, on internal networks of a Docker engine that is the test's own.

use nix::sys::signal::Signal::SIGKILL;

use crate::engines::Engine;
use crate::lab::{least_ping, wait_until};
use crate::nodes::ETCD_STORY;

const COMPOSE: &str = "docker-compose -p shop -f compose.yaml";
const NETWORKS: &str = "networks: { default: { internal: true }, back: { internal: true } }";
const SLEEPER: &str = "image: box, command: /bin/busybox sleep 300, stop_grace_period: 0s";

struct Project(Engine);

impl Project {
    fn up(engine: Engine, services: &str) -> Self {
        engine
            .lab
            .write("compose.yaml", format!("version: '3'\n{NETWORKS}\nservices:\n{services}"));
        let project = Self(engine);
        project.0.run(&format!("{COMPOSE} up -d"));
        project
    }

    fn container(&self, service: &str, number: u32) -> String {
        let label = |name, value: &str| format!("-f label=com.docker.compose.{name}={value}");
        let labels = [label("service", service), label("container-number", &number.to_string())];
        self.0.run(&format!("docker ps -q {}", labels.join(" "))).trim().into()
    }

    /// In whole hundreds of ms. The name is looked up by the engine's DNS.
    fn rtt(&self, from: &str, number: u32, to: &str) -> Option<u32> {
        let ping = format!(
            "docker exec {} /bin/busybox ping -c 2 -i 0.1 -W 1 {to}",
            self.container(from, number)
        );
        let output = self.0.lab.try_run(&self.0.inside(&ping));
        output
            .status
            .success()
            .then(|| least_ping(&String::from_utf8_lossy(&output.stdout)) as u32 / 100)
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        self.0.lab.try_run(&self.0.inside(&format!("{COMPOSE} down -t 0")));
    }
}

#[test]
fn docker_compose_has_each_pair_delayed_once_and_is_followed_through_restarts() {
    let services = format!(
        "  web: {{ {SLEEPER} }}\n  api: {{ {SLEEPER}, networks: [default, back] }}\n  db: {{ {SLEEPER}, networks: [back] }}"
    );
    let project = Project::up(Engine::start("docker"), &services);
    let (engine, lab) = (&project.0, &project.0.lab);
    let knee = engine.spawn("knee attach --compose shop --rtt 200ms -s knee.sock 2> said");
    let awaits = |text: &str| wait_until(text, || lab.read("said").contains(text));
    awaits("the nodes are api, db, web");
    assert_eq!([project.rtt("web", 1, "api"), project.rtt("db", 1, "api")], [Some(2); 2]);
    let address = lab.json("knee stats -s knee.sock --json")["nodes"][2]["addresses"][0].take();
    assert!(least_ping(&engine.run(&format!("ping -c 2 -i 0.1 {address}"))) < 100.0);

    lab.run("knee fault -s knee.sock partition db web,api");
    assert_eq!([project.rtt("web", 1, "api"), project.rtt("db", 1, "api")], [Some(2), None]);
    engine.run(&format!("{COMPOSE} restart -t 0 db"));
    awaits("db started, and for up to");
    assert_eq!(project.rtt("db", 1, "api"), None);
    lab.run("knee fault -s knee.sock heal");
    engine.run(&format!("{COMPOSE} up -d --scale web=2"));
    awaits("web-2 started");
    engine.run(&format!("docker network connect shop_back {}", project.container("web", 1)));
    awaits("web changed its addresses");
    assert_eq!([project.rtt("web", 2, "api"), project.rtt("web", 1, "db")], [Some(2); 2]);

    lab.run("knee fault -s knee.sock isolate api");
    knee.end(SIGKILL);
    assert_eq!(project.rtt("web", 1, "api"), Some(0));

    let both = format!(
        "--container {} --container {}",
        project.container("web", 1),
        project.container("api", 1)
    );
    let ping = engine
        .run(&format!("knee attach {both} --rtt 200ms --outside -- ping -c 2 -i 0.1 {address}"));
    assert!((200.0..300.0).contains(&least_ping(&ping)), "{ping}");
    assert_eq!(
        lab.try_run(&engine.inside(&format!("knee attach {both} -- sh -c 'exit 7'"))).status.code(),
        Some(7)
    );

    let file = format!(
        "node.a = {{}}\nnode.db.container = '{}'\nlink.far = {{ between = ['a', 'db'], rtt = '200ms' }}",
        project.container("db", 1)
    );
    lab.write("mixed.toml", file);
    let ping = engine.run("knee live mixed.toml -- knee exec a ping -c 2 -i 0.1 db");
    assert!((200.0..300.0).contains(&least_ping(&ping)), "{ping}");
}

#[test]
fn docker_compose_s_etcd_replaces_an_isolated_leader() {
    let engine = Engine::start("docker");
    engine.lab.run(
        "etcd=$(command -v etcd); cp $etcd image/bin; ldd $etcd | grep -o '/[^ ]*' | xargs -I % cp -L --parents % image
         tar -C image -cf etcd.tar .",
    );
    engine.run("docker import etcd.tar etcd");
    let member = |name| {
        format!(
            "  {name}:\n    image: etcd\n    command: /bin/busybox timeout 300 /bin/etcd --name {name} \
             --initial-cluster a=http://a:2380,b=http://b:2380,c=http://c:2380 \
             --initial-advertise-peer-urls http://{name}:2380 --advertise-client-urls http://{name}:2379 \
             --listen-peer-urls http://0.0.0.0:2380 --listen-client-urls http://0.0.0.0:2379\n"
        )
    };
    let project = Project::up(engine, &String::from_iter(["a", "b", "c"].map(member)));
    let ask = r#"ask() {
        address=$(knee stats --json | jq -r ".nodes[] | select(.name == \"$1\").addresses[0]"); shift
        etcdctl --command-timeout 2s --endpoints "$address:2379" "$@"
    }"#;
    project.0.lab.write("story", format!("{ask}{ETCD_STORY}"));
    let output = project
        .0
        .run("knee attach --compose shop --rtt 40ms --strict --report run.html -- sh -e story");
    assert!(
        output.contains("all agree") && project.0.lab.read("run.html").contains("has replaced")
    );
}

#[test]
fn docker_compose_takes_the_manuals_commands() {
    let services = format!("  web: {{ {SLEEPER} }}\n  db: {{ {SLEEPER} }}");
    let project = Project::up(Engine::start("docker"), &services);
    let ping = format!("docker exec {} /bin/busybox ping -c 1 db", project.container("web", 1));
    let said = project.0.run_block("docs/cluster.md", "sh compose", &ping);
    assert!((40.0..200.0).contains(&least_ping(&said)), "{said}");
}
