//! `knee live`: a long chain at speed, and how long many hosts take to come and go.

use std::fs;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::link::pings_in;
use crate::path::{Running, shell, spawn, wait_for};
use crate::report::{median, summarise};

const KNEE: &str = env!("CARGO_BIN_EXE_knee");

pub fn measure(rounds: u8) -> Result<()> {
    let names = ["Mbit/s", "ping beside it, us over the delays", "idle ping, us over"];
    summarise(
        "One cubic flow through 10 routers, at 1 Gbit/s and 0.5 ms a link each way",
        names,
        rounds,
        chain,
    )?;
    summarise("100 hosts of knee live, ms", ["to come up", "to go"], rounds, hosts)?;
    summarise("A daemon with 1,000 ports, ms", ["to come up", "to go"], rounds.min(3), ports)
}

fn chain() -> Result<[f64; 3]> {
    // Ping prints three digits, so the RTT is kept under 10 ms.
    let line = "rate = '1gbit', delay = '500us', queue.kind = 'fq_codel'";
    let link = |from: u32, to: u32| {
        format!("port.l{from}{to} = {{ from = 'r{from}', to = 'r{to}', {line} }}\n")
    };
    let links: String = (0..9).map(|at| link(at, at + 1) + &link(at + 1, at)).collect();
    let source =
        "source.s = { from = 'r0', to = 'r9', algorithm = 'cubic', ecn = true, start = '1s' }";
    fs::write("/run/chain.toml", format!("duration = '9s'\nwarm_up = '4s'\n{links}{source}"))?;
    let pings =
        "ping -c 30 -i 0.025 r9 > /run/idle; sleep 3.3; ping -c 200 -i 0.025 r9 > /run/busy";
    let results: Value =
        shell(&format!("'{KNEE}' live /run/chain.toml --json -- sh -c '{pings}'"))?.parse()?;
    let over = |file| anyhow::Ok((median(&pings_in(&fs::read_to_string(file)?)) - 9.0) * 1e3);
    let rate = results["summary"]["throughput_bps"].as_f64().context("no throughput")?;
    Ok([rate / 1e6, over("/run/busy")?, over("/run/idle")?])
}

fn hosts() -> Result<[f64; 2]> {
    let link = |host| format!("port.l{host} = {{ from = 'r{host}', to = 'r0' }}\n");
    fs::write("/run/star.toml", (1..100).map(link).collect::<String>())?;
    let now = || anyhow::Ok(SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64());
    let start = now()?;
    let up: f64 = shell(&format!("'{KNEE}' live /run/star.toml -- date +%s.%N"))?.trim().parse()?;
    Ok([(up - start) * 1e3, (now()? - up) * 1e3])
}

fn ports() -> Result<[f64; 2]> {
    let port = |n: u32| {
        format!("port.p{n} = {{ netns = 'many{n}', host = '10.{}.{}.2/24' }}\n", n / 250, n % 250)
    };
    fs::write("/run/many.toml", (0..1000).map(port).collect::<String>())?;
    let start = Instant::now();
    let Running(daemon) =
        &mut spawn(&format!("env RUST_LOG=error '{KNEE}' run /run/many.toml -s /run/many.sock"))?;
    wait_for("test -S /run/many.sock")?;
    let up = start.elapsed();
    shell(&format!("kill {}", daemon.id()))?;
    daemon.wait()?;
    Ok([up, start.elapsed() - up].map(|time| time.as_secs_f64() * 1e3))
}
