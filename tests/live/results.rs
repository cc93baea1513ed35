//! The packet table, provenance, repeats and saved plots.

use serde_json::Value;

use crate::lab::{Lab, python};

const SCENARIO: &str = "tcp = 'linux'\nduration = '3s'
port.out = { from = 'a', to = 'b', trace = 'line.csv', delay = '10ms', loss = '1%', duplicate = '1%', queue.kind = 'codel' }
port.back = { from = 'b', to = 'a', delay = '10ms' }
source.s = { from = 'a', to = 'b', algorithm = 'cubic', ecn = true, count = 2 }";

/// Exits with an error unless the table's rows are the growth of the recording's counts.
const ADD_UP: &str = "
import json, pandas
rows = pandas.read_csv('packets.csv')
_, first, *_, last = map(json.loads, open('run.jsonl'))
assert last['capture_lost'] == 0 and len(rows) > 500
for name in last['ports']:
    def growth(count): return count(last['ports'][name]) - count(first['ports'][name])
    own = rows[rows.port == name]
    sent = own[own.fate == 'sent']
    assert len(sent) == growth(lambda port: port['tx_packets'] + port['in_flight_packets']), name
    assert sent['size'].sum() == growth(lambda port: port['tx_bytes'] + port['in_flight_bytes'])
    assert own[own.fate != 'sent'].fate.value_counts().to_dict() == last['ports'][name]['dropped']
print(sorted(set(rows.fate)), sorted(set(zip(rows.ecn_before, rows.ecn_after))))
";

fn lab() -> Lab {
    let lab = Lab::new();
    lab.write("path.toml", SCENARIO);
    lab.write("line.csv", "time_s,rate (Mbit/s)\n0,2\n1,4\n2,3\n");
    lab.write("add_up.py", ADD_UP);
    lab
}

#[test]
fn the_tables_rows_add_up_to_the_statistics_in_a_simulation_and_behind_a_link() {
    let (lab, files) = (lab(), "--capture packets.csv --record run.jsonl");
    lab.run(&format!("knee sim path.toml {files}"));
    let said = lab.run(&format!("{} add_up.py", python()));
    assert!(said.contains("'loss'") && said.contains("('ect0', 'ce')"), "{said}");

    lab.run("knee report packets.csv --during 1s..2s");
    let page = lab.read("packets.html");
    assert!(page.matches("<figure").count() == 2 && page.contains("retransmitted ("), "{page}");

    lab.run(&format!(
        "knee link -q --rate 20mbit --queue fifo --limit 20 --up-ecn ect1 {files} --server 'iperf3 -s -1' \
         --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER -C cubic -t 1; sleep 1'"
    ));
    let said = lab.run(&format!("{} add_up.py", python()));
    assert!(said.contains("'queue_full'") && said.contains("('not_ect', 'ect1')"), "{said}");
}

#[test]
fn a_packet_that_its_device_refuses_has_a_second_row_that_says_so() {
    let lab = Lab::new();
    let script = "knee exec server -- ip link set server down; ping -c 3 -i 0.05 -W 0.2 $KNEE_PEER >&2; true";
    let stats = lab.json(&format!(
        "knee link -q --delay 10ms --json --capture packets.csv --server true -- sh -c '{script}'"
    ));
    let count = |fate| lab.run(&format!("grep -c '^server,.*,{fate},' packets.csv"));
    assert_eq!([count("sent"), count("device_down")], ["3\n"; 2]);
    assert!(stats["ports"]["server"]["dropped"]["device_down"] == 3 && stats["capture_lost"] == 0);
}

#[test]
fn wireshark_follows_a_simulated_connection() {
    let lab = lab();
    lab.run("knee sim path.toml --set source.s.count=1 --set source.s.bytes=100000 --capture run.pcapng");
    let streams = lab.run("tshark -r run.pcapng -T fields -e tcp.stream | sort -u");
    let bytes = lab.run(
        "tshark -r run.pcapng -qz follow,tcp,raw,0 | grep -E '^[0-9a-f]+$' | tr -d '\\n' | wc -c",
    );
    assert_eq!((streams.trim(), bytes.trim()), ("0", "200000"));
}

#[test]
fn a_simulation_comes_out_the_same_from_any_of_its_results_and_a_new_trace_is_named() {
    let lab = lab();
    lab.run("knee sim path.toml --sweep port.out.loss=1%,2% --seeds 2 --series 1s --json --report first.html > first.json");
    for result in ["first.json", "first.html"] {
        assert!(
            lab.run(&format!("knee sim {result} --json")) == lab.read("first.json"),
            "{result}"
        );
    }
    assert!(lab.read("first.html").contains("median (and range)"));
    let one = lab.run("knee sim path.toml --seed 7 --json --record run.jsonl");
    assert!(lab.run("knee sim run.jsonl --json") == one);
    assert!(
        lab.run("knee sim path.toml --json | tee one.json") == lab.run("knee sim one.json --json")
    );
    let provenance = &serde_json::from_str::<Value>(&one).unwrap()["provenance"];
    assert_eq!(
        (&provenance["knee"], &provenance["seed"]),
        (&env!("CARGO_PKG_VERSION").into(), &7.into())
    );
    assert!(
        lab.run("sha256sum line.csv")
            .starts_with(provenance["traces"]["line.csv"].as_str().unwrap())
    );

    lab.write("line.csv", "time_s,rate (Mbit/s)\n0,2\n1,4\n2,5\n");
    assert!(lab.run("knee sim first.json 2>&1").contains("the SHA-256 of line.csv was"));
}

#[test]
fn a_live_result_names_its_machine_holds_no_command_and_loses_the_same_packets_again() {
    let lab = lab();
    let pings =
        "--server true -- sh -c 'ping -c 30 -i 0.01 -W 0.2 $KNEE_PEER | grep -o seq=[0-9]*'";
    let first =
        lab.run(&format!("TOKEN=hush knee link -q --up-loss 30% --record run.jsonl {pings}"));
    assert_eq!(lab.run(&format!("knee link -q --again run.jsonl {pings}")), first);
    assert!(lab.fail("knee live run.jsonl").contains("`knee link --again`"));
    assert!((5..30).contains(&first.lines().count()) && !lab.read("run.jsonl").contains("hush"));

    let secret = "--set 'source.s.command=sleep 1 # hush' --set source.s.count=1";
    let result =
        lab.json(&format!("knee live path.toml --time 1s {secret} --json | tee live.json"));
    let machine = &result["provenance"]["machine"];
    assert_eq!(machine["kernel"], lab.run("uname -r").trim());
    assert!(machine["max_lateness_us"].is_u64() && machine["tcp"].to_string().contains("tcp_rmem"));
    assert!(!lab.read("live.json").contains("hush"));
    assert!(lab.fail("knee live live.json").contains("does not hold its commands"));
}

#[test]
fn a_folder_gets_each_plot_as_svg_with_its_numbers() {
    let lab = lab();
    lab.run("knee sim path.toml --set 'title=<&>' --report plots/");
    let figures = lab.read("plots/index.html").matches("<figure").count();
    let check = "import glob, pandas, xml.dom.minidom as xml
print(sum(xml.parse(it) and len(pandas.read_csv(it[:-3] + 'csv')) > 0 for it in glob.glob('plots/*.svg')))";
    assert!(
        figures > 1
            && lab.run(&format!("{} -c \"{check}\"", python())).trim() == figures.to_string()
    );
}

#[test]
fn grading_repeats_and_judges_scone_only_of_a_sender_of_it() {
    let lab = Lab::new();
    lab.write(
        "send.py",
        "import os, socket, sys, time
out, start = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), time.time()
for count in range(20000):
    out.sendto(bytes.fromhex(sys.argv[1] if count == 0 else '40') + bytes(1200), (os.environ['KNEE_PEER'], 9))
    time.sleep(max(0, start + count / 500 - time.time()))",
    );
    let grade = |first_bytes: &str, flags: &str| {
        let server = "--server 'socat -u UDP-RECV:9 /dev/null' --wait-port 9";
        let command = format!(
            "knee grade --json --no-cubic --case scone {flags} {server} -- {} send.py {first_bytes}",
            python()
        );
        lab.json(&command)["cases"][0].take()
    };
    assert_eq!(grade("ff00000001", "")["applies"], false);
    let case = grade("ffef7dc0fd", "--repeat 2");
    let rate =
        ["least", "value", "most"].map(|field| case["figures"]["rate"][field].as_f64().unwrap());
    assert!(
        case["verdicts"] == serde_json::json!(["warn", "warn"])
            && case["sentence"].as_str().is_some_and(|it| it.ends_with("one of 2 runs."))
            && rate.is_sorted()
            && rate[0] > 4.0,
        "{case}"
    );
}
