//! Nodes that knee makes, their links, and `knee fault`.

use nix::sys::signal::Signal::SIGTERM;
use serde_json::Value;

use crate::lab::{Lab, Process, least_ping, wait_until};

const THREE: &str = "
node = { a = {}, b = {}, c = {} }
link.far = { between = ['a', 'b'], rtt = '200ms' }
";

/// Elects a leader, isolates it, and heals. `ask NODE ARGUMENTS` must run etcdctl against that node.
pub const ETCD_STORY: &str = r#"
until_so() { for _ in $(seq 150); do "$@" > /dev/null 2>&1 && return; sleep 0.2; done; echo "never: $*"; exit 1; }
is_leader() { ask "$1" endpoint status | cut -d, -f5 | grep -q true; }
find_leader() { for leader in "$@"; do is_leader "$leader" && return; done; false; }
has() { [ "$(ask "$1" get key --print-value-only)" = "$2" ]; }
until_so ask a put key before
until_so find_leader a b c
old=$leader
knee fault isolate "$old"
until_so find_leader $(echo a b c | tr -d "$old")
knee fault note "$leader has replaced $old"
until_so ask "$leader" put key after
if ask "$old" put other minority > /dev/null 2>&1; then echo "the minority took a write"; exit 1; fi
knee fault heal
for node in a b c; do until_so has $node after; done
echo "all agree"
"#;

pub fn start(lab: &Lab, file: &str, flags: &str) -> Process {
    lab.write("nodes.toml", file);
    let mut knee =
        lab.spawn(&format!("knee live nodes.toml -s knee.sock --time 300s {flags} 2> said"));
    wait_until("the nodes", || {
        assert!(knee.is_running(), "{}", lab.read("said"));
        lab.read("said").contains("the nodes are")
    });
    knee
}

/// The RTT in ms, the same in both families, or `None` if there is no answer in either.
fn rtt(lab: &Lab, from: &str, to: &str) -> Option<f64> {
    let [ipv4, ipv6] = [4, 6].map(|family| {
        let output = lab.try_run(&format!(
            "knee exec -s knee.sock {from} ping -{family} -c 2 -i 0.05 -W 1 {to}"
        ));
        output.status.success().then(|| least_ping(&String::from_utf8_lossy(&output.stdout)))
    });
    assert!(ipv4.map(|ms| ms as u32 / 100) == ipv6.map(|ms| ms as u32 / 100), "{ipv4:?}, {ipv6:?}");
    ipv4
}

/// For a to b, a to c and b to c, in whole hundreds of ms.
fn rtts(lab: &Lab) -> [Option<u32>; 3] {
    [("a", "b"), ("a", "c"), ("b", "c")]
        .map(|(from, to)| rtt(lab, from, to).map(|ms| ms as u32 / 100))
}

fn pair(lab: &Lab, from: &str, to: &str) -> Value {
    let pairs = lab.json("knee stats -s knee.sock --json")["pairs"].take();
    pairs
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["from"] == from && it["to"] == to)
        .unwrap()
        .clone()
}

#[test]
fn each_verb_is_in_force_when_it_returns_and_heal_undoes_it() {
    let lab = Lab::new();
    let _knee = start(&lab, THREE, "");
    let (healed, fault) = ([Some(2), Some(0), Some(0)], |words: &str| {
        lab.run(&format!("knee fault {words} -s knee.sock"))
    });
    assert_eq!(rtts(&lab), healed);
    for (words, expected) in [
        ("isolate a", [None, None, Some(0)]),
        ("partition a b", [None, Some(0), Some(0)]),
        ("cut c a,b", [Some(2), None, None]),
        ("slow c '*' rtt=400ms", [Some(2), Some(4), Some(4)]),
        ("slow a b delay=300ms --one-way", [Some(4), Some(0), Some(0)]),
    ] {
        fault(words);
        assert_eq!(rtts(&lab), expected, "{words}");
        assert!(rtt(&lab, "knee", "a").is_some_and(|ms| ms < 100.0), "{words}");
        fault("heal");
    }
    assert_eq!(rtts(&lab), healed);

    let counts = || {
        [pair(&lab, "b", "c")["packets"].as_u64(), pair(&lab, "c", "b")["cut"].as_u64()]
            .map(Option::unwrap_or_default)
    };
    let before = counts();
    fault("cut c b --one-way");
    assert_eq!(rtt(&lab, "b", "c"), None);
    assert_eq!(counts(), before.map(|count| count + 4));
}

#[test]
fn a_cut_takes_what_is_on_the_link_and_a_connection_outlives_it() {
    let lab = Lab::new();
    let file = "node.a = {}\nnode.b = { command = 'socat TCP-LISTEN:7 PIPE', wait_port = 7 }
        link.far = { between = ['a', 'b'], rtt = '1s' }";
    lab.write("nodes.toml", file);
    lab.write(
        "script",
        "(echo one; sleep 3; echo two; sleep 12) | socat - TCP:b:7 > got &
         until [ -s got ]; do sleep 0.05; done
         ping -c 1 -W 2 b & sleep 0.2; knee fault isolate b
         if wait $!; then exit 1; fi
         sleep 1; [ \"$(cat got)\" = one ]; knee fault heal
         until grep -q two got; do sleep 0.05; done",
    );
    lab.run("knee live nodes.toml --time 30s --strict -- knee exec a sh -e script");
}

#[test]
fn what_is_wrong_is_refused_by_name() {
    let lab = Lab::new();
    let _knee = start(&lab, THREE, "");
    for (words, cause) in [
        ("isolate d", "there is no node \"d\"; the nodes are a, b, c"),
        ("isolate knee", "there is no node"),
        ("partition a,b b,c", "on two sides"),
        ("cut a a", "between no two nodes"),
        ("slow a b ratte=1mbit", "did you mean `rate`"),
        ("isolate a --one-way", "--one-way is for"),
        ("explode", "is no fault"),
    ] {
        let said = lab.fail(&format!("knee fault -s knee.sock {words}"));
        assert!(said.contains(cause), "{said}");
    }
    assert_eq!(rtts(&lab), [Some(2), Some(0), Some(0)]);
    for (more, cause) in [
        ("[link.x]\nbetween = ['a', 'd']", "there is no node \"d\""),
        ("[link.x]\nbetween = ['a', 'c']\nloss = 'much'", "bad.toml:6: link.x.loss"),
        ("[[change]]\nat = '1s'\nfault = 'isolate d'", "there is no node \"d\""),
    ] {
        lab.write("bad.toml", format!("{THREE}{more}"));
        let said = lab.fail("knee check bad.toml");
        assert!(said.contains(cause), "{said}");
    }
    lab.write("slip.toml", THREE.replace("node", "nodes"));
    assert!(lab.fail("knee check slip.toml").contains("did you mean `node`?"));
    assert!(lab.fail("knee link -q -- knee fault isolate a").contains("this run has no nodes"));
}

#[test]
fn a_drawn_schedule_is_printed_and_replays_and_a_fault_that_met_nothing_is_named() {
    let lab = Lab::new();
    let file = "duration = '8s'\nnode = { a = {}, b = {}, c = {}, d = {}, e = {} }
        link.all = { between = ['*', '*'], rtt = '20ms' }\n";
    lab.write("drawn.toml", format!("{file}random_faults = {{ every = '1s' }}"));
    let drawn = lab.run("knee sim drawn.toml --seed 7 --csv 2> said");
    let said = lab.read("said");
    lab.write("replay.toml", format!("{file}{}", &said[said.find("change = [").unwrap()..]));
    assert_eq!(lab.run("knee sim replay.toml --seed 7 --csv"), drawn);
    assert_ne!(lab.run("knee sim drawn.toml --seed 8 --csv"), drawn);

    lab.write("idle.toml", format!("{THREE}change = [{{ at = '0s', fault = 'isolate c' }}]"));
    let said = lab.fail("knee live idle.toml --strict -- knee exec a ping -c 1 b");
    assert!(said.contains("the fault `isolate c` met no packet"), "{said}");
}

#[test]
fn the_shipped_regions_have_their_rtts_simulated_and_live_with_no_root() {
    let (lab, file) =
        (Lab::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/config/scenarios/regions.toml"));
    let simulated = lab.json(&format!("knee sim {file} --json"));
    let rtt = simulated["flows"]["frankfurt > singapore"]["rtt_mean_ms"].as_f64();
    assert_eq!(rtt.map(f64::round), Some(160.0), "{simulated}");
    let live = lab.run_as_nobody(
        &format!("cp {file} ."),
        "knee live regions.toml -- knee exec virginia ping -c 2 singapore",
    );
    assert!((215.0..300.0).contains(&least_ping(&live)), "{live}");
}

#[test]
fn etcd_replaces_an_isolated_leader_and_the_page_shows_it() {
    let lab = Lab::new();
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/config/scenarios/etcd.toml");
    let ask =
        r#"ask() { node=$1; shift; etcdctl --command-timeout 2s --endpoints "$node:2379" "$@"; }"#;
    lab.write("story", format!("{ask}{ETCD_STORY}"));
    let output = lab.run(&format!(
        "knee live {file} --strict --report run.html --record run.jsonl -- sh -e story"
    ));
    assert!(output.contains("all agree"), "{output}");
    lab.run("knee report run.jsonl -o again.html");
    for page in ["run.html", "again.html"].map(|page| lab.read(page)) {
        for wanted in
            ["isolate ", "has replaced", "Traffic between a and b", "band fail", "drops a second"]
        {
            assert!(page.contains(wanted), "{wanted}");
        }
    }
}

#[test]
fn five_busy_nodes_record_under_a_megabyte_a_minute_and_a_note_stays_text() {
    let lab = Lab::new();
    let node = |name| {
        format!(
            "node.replica-{name}.command = 'for to in 1 2 3 4 5; do ping -qi 0.05 replica-$to & done; wait'\n"
        )
    };
    let file = String::from_iter((1..=5).map(node))
        + "link.all = { between = ['*', '*'], rtt = '40ms', rate = '1mbit', loss = '2%' }";
    let knee = start(&lab, &file, "--record run.jsonl --report run.html");
    lab.run("knee fault -s knee.sock note '<script>x</script>'; knee fault -s knee.sock cut replica-1 '*'; sleep 6");
    assert!(lab.run("knee stats -s knee.sock").contains("cannot send to"));
    assert!(knee.end(SIGTERM).success());
    let recording = lab.read("run.jsonl");
    let lines = Vec::from_iter(recording.lines());
    let (middle, last) = (&lines[2..lines.len() - 1], lines[lines.len() - 1]);
    let time = |line: &str| line.parse::<Value>().unwrap()["uptime_s"].as_f64().unwrap();
    let each_second =
        middle[1..].concat().len() as f64 / (time(middle[middle.len() - 1]) - time(middle[0]));
    assert!(
        60.0 * each_second + 2.0 * last.len() as f64 <= 1e6,
        "{each_second} and {}",
        last.len()
    );
    assert!(
        lab.read("run.html").contains("&lt;script&gt;x")
            && !lab.read("run.html").contains("<script")
    );
}

#[test]
fn drawn_faults_leave_the_users_own_in_force() {
    let lab = Lab::new();
    let file = "duration = '2s'\nfault = 'cut a b'\nnode = { a = {}, b = {}, c = {} }\nrandom_faults = { every = '1s', kinds = 'halves' }";
    lab.write("nodes.toml", file);
    let last = lab.json("knee live nodes.toml --json -- sleep 2.5");
    assert_eq!(last["nodes"][0]["cut_from"], serde_json::json!(["b"]), "{last}");
    assert!(lab.fail("knee check nodes.toml --set 'random_faults.kinds=[]'").contains("is empty"));
}

#[test]
fn a_slow_is_read_over_its_link_and_an_error_is_put_at_its_own_line() {
    let lab = Lab::new();
    lab.write(
        "nodes.toml",
        "node = { a = {}, b = {} }\nlink.all = { between = ['a', 'b'], rate = '1mbit' }",
    );
    let check = |keys: &str| format!("knee check nodes.toml {keys} 2>&1");
    assert!(!lab.run(&check("--set 'fault=slow a b scone=true burst=3000'")).contains("WARN"));
    let said = lab.fail(&check("--set 'fault=slow a b loss=1%' --set link.all.jitter=much"));
    assert!(said.contains("link.all.jitter"), "{said}");
    assert!(lab.fail(&check("--set 'fault=slow a b rtt=2ms delay=1ms'")).contains("not both"));
    assert!(
        lab.run(&check("--set link.all.between='[\"a\",\"outside\"]'")).contains("does nothing")
    );
}

#[test]
fn a_recording_has_each_event_once_between_its_ends_and_keeps_them_if_it_is_cut_short() {
    let lab = Lab::new();
    lab.write("nodes.toml", "node = { a = {}, b = {} }");
    let script = "ping -c 1 a; knee fault isolate a; knee fault note landmark; sleep 2";
    lab.run(&format!("knee live nodes.toml --record run.jsonl -- sh -c '{script}'"));
    assert_eq!(lab.read("run.jsonl").matches("landmark").count(), 2);
    lab.run("head -n -1 run.jsonl > cut.jsonl; knee report cut.jsonl");
    assert!(["isolate a", "landmark"].iter().all(|event| lab.read("cut.html").contains(event)));

    lab.run("jq -c 'if .nodes then .uptime_s = 99 else . end' cut.jsonl > backward.jsonl");
    assert!(lab.fail("knee report backward.jsonl").contains("from before its first"));
}
