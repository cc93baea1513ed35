//! `knee link --proxy`, as a test would use it.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::cluster::{millis_since, request_millis};
use crate::path::{shell, spawn};
use crate::report::summarise;

const KNEE: &str = env!("CARGO_BIN_EXE_knee");
const SOCKET: &str = "/run/proxy.sock";

pub fn measure(rounds: u8) -> Result<()> {
    let _server = spawn("iperf3 -s -p 5201 > /dev/null 2>&1")?;
    let names = [
        "ready, ms",
        "a reset in force, ms",
        "a refusal in force, ms",
        "Gbit/s",
        "Gbit/s with no proxy",
    ];
    summarise("An unshaped proxy", names, rounds, || {
        shell(&format!("rm -f {SOCKET}"))?;
        let start = Instant::now();
        let _knee = spawn(&format!(
            "'{KNEE}' link -q -s {SOCKET} --proxy 5202:localhost:5201 2> /dev/null"
        ))?;
        while !fs::exists(SOCKET)?
            || request_millis(SOCKET, &json!({ "command": "stats" })).is_err()
        {
            ensure!(start.elapsed() < Duration::from_secs(10), "the proxy never came up");
            sleep(Duration::from_millis(1));
        }
        let (ready, rates) = (millis_since(start), [gbit(5202)?, gbit(5201)?]);
        let _idle = std::net::TcpStream::connect("127.0.0.1:5202")?;
        sleep(Duration::from_millis(100));
        let fault = |verb| request_millis(SOCKET, &json!({ "command": "fault", "words": [verb] }));
        Ok([ready, fault("reset")?, fault("refuse")?, rates[0], rates[1]])
    })
}

fn gbit(port: u16) -> Result<f64> {
    sleep(Duration::from_millis(300));
    let result: Value =
        serde_json::from_str(&shell(&format!("iperf3 -Jc 127.0.0.1 -p {port} -t 2"))?)?;
    Ok(result["end"]["sum_received"]["bits_per_second"].as_f64().unwrap_or(f64::NAN) / 1e9)
}
