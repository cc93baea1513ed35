//! The relay behind `knee link`.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use anyhow::Result;
use knee::internals::Namespace;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::measure::{TCP, gbit_in};
use crate::path::{shell, spawn, wait_for};
use crate::report::{Trial, compare, summarise};

const KNEE: &str = env!("CARGO_BIN_EXE_knee");
const CONNECTIONS: usize = 1000;

pub fn relay(rounds: u8) -> Result<()> {
    let link = format!("'{KNEE}' link -q --");
    let trial = |name: &str, prefix: &str, flags: &'static str| -> Trial<'_> {
        let command = format!("{prefix} iperf3 -c 127.0.0.1 -J {TCP} {flags}");
        let run = move || {
            let _server = spawn("iperf3 -s -1")?;
            wait_for("ss -Hlnt sport = 5201 | grep -q .")?;
            gbit_in(&shell(&command)?.parse()?)
        };
        (name.into(), Box::new(run))
    };
    let trials =
        vec![trial("no link", "", ""), trial("up", &link, ""), trial("down", &link, "--reverse")];
    compare("TCP to the caller's localhost, unshaped, Gbit/s", rounds.into(), true, trials)?;
    let names = ["knee link -- true", "1,000 connections, all open"];
    summarise("Starting, ms", names, rounds, || Ok([start_and_end()?, many_connections()?]))
}

fn start_and_end() -> Result<f64> {
    let start = Instant::now();
    shell(&format!("exec '{KNEE}' link -q -- true"))?;
    Ok(start.elapsed().as_secs_f64() * 1e3)
}

/// Opens them one after another, and then sends a byte on each.
fn many_connections() -> Result<f64> {
    let most = getrlimit(Resource::RLIMIT_NOFILE)?.1;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let _ = fs::remove_file("/run/inner.id");
    let _link =
        spawn(&format!("'{KNEE}' link -q -- sh -c 'echo $$ > /run/inner.id; exec sleep 20'"))?;
    wait_for("test -s /run/inner.id")?;
    shell("ip netns attach inner $(cat /run/inner.id)")?;
    let (listener, start) = (TcpListener::bind("127.0.0.1:0")?, Instant::now());
    let millis = Namespace::named("inner")?.run(|| {
        let open = |_| Ok((TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0));
        for (client, server) in &mut (0..CONNECTIONS).map(open).collect::<Result<Vec<_>>>()? {
            server.write_all(b"k")?;
            client.read_exact(&mut [0])?;
        }
        Ok(start.elapsed().as_secs_f64() * 1e3)
    });
    shell("kill $(cat /run/inner.id); ip netns delete inner")?;
    millis
}
