//! Kernel TCP behind `knee link`, whose private namespaces let several runs go on at once.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::path::shell;

pub const WARM_UP_SECONDS: u32 = 6;

#[derive(Clone, Copy)]
pub struct Line {
    pub mbit: u32,
    pub rtt_ms: u32,
}

/// One iperf3 client.
#[derive(Clone)]
pub struct Load {
    pub options: String,
    pub ecn: bool,
    /// If this is not zero, it runs on a host of its own with this RTT.
    pub rtt_ms: u32,
}

impl Load {
    pub fn tcp(algorithm: &str, flows: u32, ecn: bool) -> Self {
        Self { options: format!("-C {algorithm} -P {flows}"), ecn, rtt_ms: 0 }
    }
}

pub struct Outcome {
    /// For each load, the Mbit/s of each of its flows.
    pub goodputs: Vec<Vec<f64>>,
    /// As the first load's sender measured it.
    pub tcp_rtt_ms: f64,
    /// The mean over all packets, as the router measured it.
    pub queue_delay_ms: f64,
    /// The share of the time for which the line was sending.
    pub busy: f64,
    /// From the start.
    pub dropped: u64,
    /// In rising order.
    pub pings_ms: Vec<f64>,
    /// The share of the time for which the router could not keep up, as on a busy machine.
    pub behind: f64,
}

impl Outcome {
    pub fn goodput(&self) -> f64 {
        self.goodputs.iter().flatten().sum()
    }

    pub fn fairness(&self) -> f64 {
        fairness(&self.goodputs.concat())
    }
}

/// Jain's index.
pub fn fairness(shares: &[f64]) -> f64 {
    let squares: f64 = shares.iter().map(|share| share * share).sum();
    shares.iter().sum::<f64>().powi(2) / shares.len() as f64 / squares
}

/// The share of its line that a port used between two readings, and its mean wait in ms.
pub fn use_and_delay(before: &Value, after: &Value) -> Result<(f64, f64)> {
    let read = |port: &Value| -> Result<[f64; 4]> {
        let (delay, count) = (&port["queue_delay_us"]["mean"], &port["queue_delay_us"]["count"]);
        let [busy, offered] = ["busy_seconds", "capacity_seconds"].map(|key| number(&port[key]));
        Ok([busy?, offered?, number(delay)? * number(count)?, number(count)?])
    };
    let (before, after) = (read(before)?, read(after)?);
    let gain = |index: usize| after[index] - before[index];
    Ok((gain(0) / gain(1), gain(2) / gain(3) / 1e3))
}

fn number(value: &Value) -> Result<f64> {
    value.as_f64().context("a figure is missing")
}

pub fn run(line: Line, kind: &str, loads: &[Load], seconds: u32) -> Result<Outcome> {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    let (knee, name) = (env!("CARGO_BIN_EXE_knee"), format!("run{}", RUNS.fetch_add(1, Relaxed)));
    let mut flags =
        format!("--up-rate {}mbit --queue {kind} --down-delay {}ms", line.mbit, line.rtt_ms);
    let (mut servers, mut script) = (String::new(), String::new());
    for (load, port) in loads.iter().zip(5201..) {
        let mut host = String::new();
        if load.rtt_ms > 0 {
            flags += &format!(
                " --set port.far.netns={name} --set port.far.host=198.18.9.2/24 --set port.far.delay={}ms",
                load.rtt_ms
            );
            host = format!("ip netns exec {name}");
        }
        servers += &format!("iperf3 -s -1 -p {port} > /dev/null & ");
        // The pause lets its connections open before the next load changes the setting.
        script += &format!("{host} sysctl -q net.ipv4.tcp_ecn={}\n", u8::from(load.ecn));
        script += &format!(
            "{host} iperf3 -c $KNEE_PEER -p {port} {} -O {WARM_UP_SECONDS} -t {seconds} -J > {port} &\n",
            load.options
        );
        script += if loads.len() > 1 { "sleep 1\n" } else { "" };
    }
    script += &format!(
        "sleep {WARM_UP_SECONDS}; {knee} stats --json > before
         ping -i 0.05 -w {} $KNEE_PEER > pings; {knee} stats --json > after; wait",
        seconds - loads.len() as u32
    );
    let last_port = 5200 + loads.len();
    shell(&format!(
        "mkdir /run/{name}; cd /run/{name}; {knee} link -q {flags} --server '{servers}wait' --wait-port {last_port} -- sh -c '{script}'"
    ))?;

    let read = |file: &str| std::fs::read_to_string(format!("/run/{name}/{file}"));
    let json = |file: &str| -> Result<Value> { Ok(read(file)?.parse()?) };
    let reports: Vec<Value> =
        (5201..=last_port).map(|port| json(&port.to_string())).collect::<Result<_>>()?;
    let gain = |pointer| {
        let [before, after] = ["before", "after"]
            .map(|file| number(json(file)?.pointer(pointer).unwrap_or(&Value::Null)));
        anyhow::Ok(after? - before?)
    };
    let [before, after] =
        [json("before")?, json("after")?].map(|mut all| all["ports"]["server"].take());
    let (busy, queue_delay_ms) = use_and_delay(&before, &after)?;
    let drops = after["dropped"].as_object().into_iter().flat_map(|reasons| reasons.values());
    Ok(Outcome {
        goodputs: reports.iter().map(goodputs_in).collect(),
        tcp_rtt_ms: tcp_rtt_in(&reports[0]),
        queue_delay_ms,
        busy,
        dropped: drops.filter_map(Value::as_u64).sum(),
        pings_ms: pings_in(&read("pings")?),
        behind: gain("/workers/0/behind_us")? / 1e6 / gain("/uptime_s")?,
    })
}

pub fn goodputs_in(report: &Value) -> Vec<f64> {
    let streams = report["end"]["streams"].as_array().into_iter().flatten();
    streams
        .filter_map(|stream| Some(stream["receiver"]["bits_per_second"].as_f64()? / 1e6))
        .collect()
}

pub fn tcp_rtt_in(report: &Value) -> f64 {
    let intervals = report["intervals"].as_array().into_iter().flatten();
    let streams = intervals.filter_map(|interval| interval["streams"].as_array()).flatten();
    mean(
        &streams
            .filter(|stream| stream["omitted"] == false)
            .filter_map(|stream| stream["rtt"].as_f64())
            .collect::<Vec<_>>(),
    ) / 1e3
}

/// In rising order, and in milliseconds.
pub fn pings_in(output: &str) -> Vec<f64> {
    let mut times: Vec<f64> = output
        .split("time=")
        .skip(1)
        .filter_map(|rest| rest.split(' ').next()?.parse().ok())
        .collect();
    times.sort_by(f64::total_cmp);
    times
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}
