//! One case behind one rival. A `knee link` is the provider, and the rival is attached to its device.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use super::cases::{Aim, Case};
use crate::link::pings_in;
use crate::path::shell;
use crate::report::median;

/// A socket that starts with BBR, where that is the default, would stay paced under any algorithm.
const UNPACED: &str = "ip route add $KNEE_PEER dev $KNEE_HOST congctl cubic";
const SERVERS: &str = "
    for port in 5201 5202 5203; do iperf3 -s -p $port > /dev/null 2>&1 & done
    gtlsserver -q -d .. 0.0.0.0 4433 ../key ../cert & sleep 0.2; busybox httpd -f -h .. -p 80";

#[derive(Clone, Copy, PartialEq)]
pub enum Rival {
    NoControl,
    FqCodel,
    Gateway,
}

/// Percentages of the line, and times in ms.
pub struct Figures {
    pub down: f64,
    pub up: f64,
    pub added_p95: f64,
    /// Of the flows to port 5201.
    pub own: f64,
    pub transfer: f64,
}

pub fn make_files() -> Result<()> {
    shell(
        "mkdir -p /run/gateway; cd /run/gateway; truncate -s 1G 1G
         for size in 10 100 1000; do head -c ${size}000 /dev/zero > $size; done
         openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out cert 2> /dev/null",
    )
    .map(drop)
}

pub fn run(case: &Case, rival: Rival) -> Result<Figures> {
    let folder = tempfile::tempdir_in("/run/gateway")?;
    let read = |name: &str| {
        fs::read_to_string(folder.path().join(name))
            .with_context(|| format!("{}: no {name}", case.name))
    };
    fs::write(folder.path().join("server"), format!("{UNPACED}\n{}{SERVERS}", case.at_server))?;
    fs::write(folder.path().join("client"), script(case, rival))?;
    let knee =
        Path::new(env!("CARGO_BIN_EXE_knee")).parent().context("the binary has no folder")?;
    shell(&format!(
        "cd {}; PATH={}:$PATH; knee link -q --queue fifo {} --server 'sh -e server' --wait-port 80 -- sh client",
        folder.path().display(),
        knee.display(),
        case.line
    ))?;

    let [before, after]: [Value; 2] = [read("before")?.parse()?, read("after")?.parse()?];
    let growth = |figure: &dyn Fn(&Value) -> f64| figure(&after) - figure(&before);
    let number = |value: &Value| value.as_f64().unwrap_or(0.0);
    let capacity = |port: &str| growth(&|it| number(&it[0]["ports"][port]["capacity_bytes"]));
    let sent = |port: &str| growth(&|it| number(&it[0]["ports"][port]["tx_bytes"]));
    // A download that the rival drops has used the line for nothing.
    let drops = |it: &Value| {
        it[1]["ports"]["down"]["dropped"]
            .as_object()
            .map_or(0.0, |all| all.values().map(number).sum())
    };
    let own = |it: &Value| {
        let flows = it[0]["ports"]["client"]["flows"].as_array().into_iter().flatten();
        flows.filter(|flow| flow["src_port"] == 5201).map(|flow| number(&flow["tx_bytes"])).sum()
    };
    let pings = pings_in(&read("pings")?);
    let transfers = read("transfers")?;
    let transfers: Vec<f64> =
        transfers.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    Ok(Figures {
        down: 100.0 * (sent("client") - 1500.0 * growth(&drops)) / capacity("client"),
        up: 100.0 * sent("server") / capacity("server"),
        added_p95: pings.get(pings.len() * 95 / 100).map_or(f64::NAN, |ms| ms - case.idle_ms),
        own: 100.0 * growth(&own) / capacity("client"),
        transfer: median(&transfers) * 1e3,
    })
}

fn script(case: &Case, rival: Rival) -> String {
    let gateway = "knee gateway -q -s rival.sock --device client --set 'port.*.only=not port 5203'";
    let fixed = |(port, mbit): (&str, f64)| {
        let mean = "$(knee stats --json | jq '.ports.client.rate_bps * 0.85 | floor')bit".into();
        let rate = if mbit == 0.0 { mean } else { format!("{}mbit", 0.85 * mbit) };
        format!(" --set port.{port}.rate={rate} --set port.{port}.queue.kind=fq_codel")
    };
    let start = match rival {
        Rival::NoControl => "true".into(),
        Rival::FqCodel => format!(
            "{gateway}{}",
            String::from_iter(["down", "up"].into_iter().zip(case.mbit).map(fixed))
        ),
        Rival::Gateway if case.has_probe => format!("{gateway} --probe $KNEE_PEER"),
        Rival::Gateway => gateway.into(),
    };
    let (start, load) =
        (format!("{start} 2> log & sleep 0.5"), format!("({}) > /dev/null 2>&1 &", case.load));
    let begin = if case.starts_late {
        format!("{load} sleep 3\n{start}")
    } else {
        format!("{start}\n{load}")
    };
    let wait = match case.aim {
        Aim::Transfers(size) => format!(
            "for _ in 1 2 3 4 5; do sleep 0.7; curl -s --noproxy '*' -m 20 -o /dev/null -w '%{{time_total}} ' $KNEE_PEER/{size}; done > transfers"
        ),
        _ => format!("ping -i 0.02 -w {} $KNEE_PEER > pings", case.seconds),
    };
    format!(
        "stats() {{ echo \"[$(knee stats --json), $(knee stats -s rival.sock --json 2> /dev/null || echo null)]\"; }}
         {UNPACED}
         {begin}
         sleep {}; touch pings transfers; stats > before; {wait}; stats > after",
        case.warm_up_s
    )
}
