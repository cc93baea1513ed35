//! A 10 Gbit/s line, against the kernel's own router with `tbf`.

use std::time::Instant;

use anyhow::Result;

use crate::measure::{self, gbit_in, iperf};
use crate::path::{Open, Path, shell, spawn, wait_for};
use crate::report::compare;
use crate::{knee, trial};

const QUIC_BYTES: u64 = 1 << 29;

pub fn against_the_kernel(rounds: u8) -> Result<()> {
    shell(&format!(
        "mkdir -p /run/quic; cd /run/quic; truncate -s {QUIC_BYTES} file
         openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key.pem -out cert.pem"
    ))?;
    let versus = |title, kinds: &[&str], measure: fn(&Open) -> Result<f64>| {
        let ours = kinds.iter().map(|kind| {
            trial(
                &format!("knee, {kind}"),
                knee("", &format!("rate = '10gbit'\nqueue.kind = '{kind}'")),
                measure,
            )
        });
        let trials =
            [trial("the kernel's router", Path::KernelRouter, measure)].into_iter().chain(ours);
        compare(title, rounds.into(), true, trials.collect())
    };
    versus("1,200-byte UDP, thousand a second", &["fq_codel"], |_| {
        Ok(gbit_in(&iperf("-t 3 -u -b 0 -l 1200")?)? * 1e6 / 9600.0)
    })?;
    versus("64-byte UDP, thousand a second", &["fq_codel"], measure::small_udp_kpps)?;
    let quic = vec![
        trial("offload forwarder", Path::Forwarder { offload: true }, quic_gbit),
        trial("knee, fq_codel", knee("", "rate = '10gbit'\nqueue.kind = 'fq_codel'"), quic_gbit),
        trial("the kernel's router", Path::KernelRouter, quic_gbit),
    ];
    compare("ngtcp2, Gbit/s", rounds.into(), true, quic)?;
    versus("TCP, Gbit/s", &["fq_codel", "selective", "steer"], measure::tcp_gbit)
}

/// The server is on the left, so that the download crosses the line.
fn quic_gbit(_: &Open) -> Result<f64> {
    let _server = spawn(
        "ip netns exec left gtlsserver -q -d /run/quic 10.0.1.2 4433 /run/quic/key.pem /run/quic/cert.pem 2> /dev/null",
    )?;
    wait_for("ip netns exec left ss -Hlnu sport = 4433 | grep -q .")?;
    let start = Instant::now();
    shell(
        "ip netns exec right timeout 60 gtlsclient -q --exit-on-all-streams-close 10.0.1.2 4433 https://test/file",
    )?;
    Ok(QUIC_BYTES as f64 * 8e-9 / start.elapsed().as_secs_f64())
}
