//! `steer` beside `fq_codel` under loads that are not alike, or not steady.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::link::{self, Line, Load};
use crate::path::shell;
use crate::report::median;

const LINE: &str = "--rate 20mbit --rtt 20ms";
const KINDS: [&str; 2] = ["fq_codel", "steer"];
const SERVERS: &str = "sysctl -q net.ipv4.tcp_congestion_control=cubic
    iperf3 -s -p 5202 > /dev/null & iperf3 -s > /dev/null &
    gtlsserver -q -d .. 0.0.0.0 4433 ../key ../cert & busybox httpd -f -h .. -p 80";
const BULK: &str = "iperf3 -c $KNEE_PEER -C cubic -R";
/// Reads the statistics twice, six seconds apart.
const WATCH: &str = "knee stats --json > before; sleep 6; knee stats --json > after";

type Figures = Vec<f64>;

pub fn compare(rounds: u8, traces: &[PathBuf]) -> Result<()> {
    shell(
        "mkdir -p /run/loads; cd /run/loads
         for size in 10k 100k 1000k 60M; do head -c $size /dev/zero > $size; done
         openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out cert 2> /dev/null",
    )?;
    println!("\n| Load | Figures | `fq_codel` | `steer` |\n|---|---|---|---|");
    let row = |load: &str, names: &str, run: &(dyn Fn(&str) -> Result<Figures> + Sync)| {
        let mut results = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            let (theirs, ours) = rayon::join(|| run(KINDS[0]), || run(KINDS[1]));
            results[0].push(theirs?);
            results[1].push(ours?);
        }
        println!("| {load} | {names} | {} | {} |", medians(&results[0]), medians(&results[1]));
        anyhow::Ok(())
    };
    let cubic = Load::tcp("cubic", 2, false);
    let fairness = |kind: &str, rtt_ms, other: &Load| {
        let line = Line { mbit: 20, rtt_ms };
        Ok(vec![link::run(line, kind, &[cubic.clone(), other.clone()], 8)?.fairness()])
    };
    let far = Load { rtt_ms: 100, ..cubic.clone() };
    row("RTTs of 10 and 100 ms", "fairness", &|kind| fairness(kind, 10, &far))?;
    row("BBR beside cubic", "fairness", &|kind| fairness(kind, 20, &Load::tcp("bbr", 2, false)))?;
    row("TCP beside ngtcp2", "fairness", &beside_quic)?;
    row("10 kB, 100 kB and 1 MB alone", "ms", &|kind| transfers(kind, ""))?;
    let bulk = format!("{BULK} -P 2 -t 30 > /dev/null 2>&1 & sleep 2");
    row("The same beside two bulk flows", "ms", &|kind| transfers(kind, &bulk))?;

    let figures = "% of the line, ms";
    let steps = [
        ("After a tenfold rise", "--rate 10mbit", "knee set port.client.rate=100mbit"),
        ("After a tenfold fall", "--rate 100mbit", "knee set port.client.rate=10mbit"),
        ("After half the flows stop", "--rate 20mbit", "kill $!"),
    ];
    for (load, rate, step) in steps {
        row(load, figures, &|kind| after_step(kind, rate, step))?;
    }
    row("Traffic both ways", figures, &|kind| steady(kind, LINE, "--bidir"))?;
    row("1% loss", figures, &|kind| steady(kind, &format!("{LINE} --down-loss 1%"), "-R"))?;
    for trace in traces {
        let line = format!("--rtt 40ms --down-trace '{}'", trace.canonicalize()?.display());
        let name = trace.file_name().unwrap_or_default().to_string_lossy();
        row(&name, figures, &|kind| steady(kind, &line, "-R"))?;
    }
    Ok(())
}

fn medians(runs: &[Figures]) -> String {
    let of = |index| median(&runs.iter().map(|run| run[index]).collect::<Vec<_>>());
    let shown = |figure: f64| format!("{figure:.*}", if figure < 2.0 { 2 } else { 1 });
    (0..runs[0].len()).map(|index| shown(of(index))).collect::<Vec<_>>().join(", ")
}

/// Runs a script behind a link in a folder of the kind's own, and gives what it prints.
fn behind(kind: &str, line: &str, script: &str) -> Result<String> {
    let knee = PathBuf::from(env!("CARGO_BIN_EXE_knee"));
    shell(&format!(
        "mkdir -p /run/loads/{kind}; cd /run/loads/{kind}; PATH={}:$PATH
         knee link -q {line} --queue {kind} --server '{SERVERS}' --wait-port 80 -- sh -c 'sleep 0.5; {script}'",
        knee.parent().context("the binary has no folder")?.display()
    ))
}

/// The downward port, before and after.
fn watched(kind: &str) -> Result<[Value; 2]> {
    let read = |file| -> Result<Value> {
        let mut stats: Value =
            std::fs::read_to_string(format!("/run/loads/{kind}/{file}"))?.parse()?;
        Ok(stats["ports"]["client"].take())
    };
    Ok([read("before")?, read("after")?])
}

fn use_and_delay(kind: &str) -> Result<Figures> {
    let [before, after] = watched(kind)?;
    let (busy, delay_ms) = link::use_and_delay(&before, &after)?;
    Ok(vec![busy * 100.0, delay_ms])
}

fn steady(kind: &str, line: &str, way: &str) -> Result<Figures> {
    let bulk = format!("iperf3 -c $KNEE_PEER -C cubic {way} -t 12 > /dev/null 2>&1");
    behind(kind, line, &format!("{bulk} & sleep 4; {WATCH}"))?;
    use_and_delay(kind)
}

/// From the tenth RTT after it to the thirtieth.
fn after_step(kind: &str, rate: &str, step: &str) -> Result<Figures> {
    let script = format!(
        "{BULK} -P 2 -t 8 > /dev/null 2>&1 & {BULK} -p 5202 -P 2 -t 8 > /dev/null 2>&1 & sleep 4
         {step} > /dev/null; sleep 0.4; {}",
        WATCH.replace("sleep 6", "sleep 0.8")
    );
    behind(kind, &format!("{rate} --rtt 40ms"), &script)?;
    use_and_delay(kind)
}

fn beside_quic(kind: &str) -> Result<Figures> {
    let quic = "timeout 12 gtlsclient -q $KNEE_PEER 4433 https://test/60M";
    behind(kind, LINE, &format!("{quic} & {BULK} -t 12 > /dev/null 2>&1 & sleep 4; {WATCH}"))?;
    let [before, after] = watched(kind)?;
    let sent = |port: &Value, protocol: u8| -> f64 {
        let flows = port["flows"].as_array().into_iter().flatten();
        let flows = flows.filter(|flow| flow["protocol"] == protocol);
        flows.filter_map(|flow| flow["tx_bytes"].as_f64()).sum()
    };
    Ok(vec![link::fairness(&[6, 17].map(|kind| sent(&after, kind) - sent(&before, kind)))])
}

fn transfers(kind: &str, beside: &str) -> Result<Figures> {
    let fetch = "curl -s --noproxy \"*\" -o /dev/null -w \"%{time_total} \" $KNEE_PEER/$size";
    let script = format!(
        "{beside}\nfor size in 10k 100k 1000k; do for _ in $(seq 5); do {fetch}; done; done"
    );
    let times = behind(kind, LINE, &script)?;
    let times: Vec<f64> = times.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    Ok(times.chunks(5).map(|times| median(times) * 1e3).collect())
}
