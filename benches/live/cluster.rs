//! Fifty nodes, with a link between each two.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::link::pings_in;
use crate::path::{shell, spawn};
use crate::report::{median, summarise};

const KNEE: &str = env!("CARGO_BIN_EXE_knee");
const NODES: usize = 50;
const SOCKET: &str = "/run/cluster.sock";

pub fn measure(rounds: u8) -> Result<()> {
    let nodes = (0..NODES).map(|node| format!("node.n{node} = {{}}\n"));
    let links = pairs().map(|(a, b)| {
        format!("link.l{a}-{b} = {{ between = ['n{a}', 'n{b}'], rtt = '{}ms' }}\n", rtt_ms(a, b))
    });
    fs::write("/run/cluster.toml", String::from_iter(nodes.chain(links)))?;
    let names =
        ["up", "a partition in force", "median RTT over its setting", "worst RTT over its setting"];
    summarise("Fifty nodes and 1,225 links, ms", names, rounds, || {
        shell(&format!("rm -f {SOCKET} /run/up"))?;
        let start = Instant::now();
        let _knee = spawn(&format!(
            "'{KNEE}' live /run/cluster.toml -s {SOCKET} -- sh -c ': > /run/up; exec sleep 120' 2> /dev/null"
        ))?;
        while !fs::exists("/run/up")? {
            ensure!(start.elapsed() < Duration::from_secs(60), "the nodes never came up");
            sleep(Duration::from_millis(2));
        }
        let (up, excesses) = (millis_since(start), excesses()?);
        Ok([up, partition()?, median(&excesses), excesses.iter().copied().fold(0.0, f64::max)])
    })
}

fn pairs() -> impl Iterator<Item = (usize, usize)> {
    (0..NODES).flat_map(|a| (a + 1..NODES).map(move |b| (a, b)))
}

fn rtt_ms(a: usize, b: usize) -> usize {
    1 + (a + b) % 4
}

/// Of the least of three pings, for each pair.
fn excesses() -> Result<Vec<f64>> {
    let excess = |(a, b)| {
        let output = shell(&format!("exec '{KNEE}' exec -s {SOCKET} n{a} ping -4nA -c 3 n{b}"))?;
        Ok(pings_in(&output).first().map_or(f64::INFINITY, |ms| ms - rtt_ms(a, b) as f64))
    };
    pairs().map(excess).collect()
}

fn partition() -> Result<f64> {
    let side =
        |first| Vec::from_iter((first..NODES).step_by(2).map(|node| format!("n{node}"))).join(",");
    request_millis(
        SOCKET,
        &serde_json::json!({ "command": "fault", "words": ["partition", side(0), side(1)] }),
    )
}

/// From before connecting until the answer.
pub fn request_millis(socket: &str, request: &serde_json::Value) -> Result<f64> {
    let (start, mut answer) = (Instant::now(), String::new());
    let mut stream = UnixStream::connect(socket)?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    BufReader::new(stream).read_line(&mut answer)?;
    ensure!(!answer.contains("error"), "{answer}");
    Ok(millis_since(start))
}

pub fn millis_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e3
}
