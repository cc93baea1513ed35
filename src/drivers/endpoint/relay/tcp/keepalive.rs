//! Carries keep-alives across the relay.
//!
//! The relay's kernel answers a keep-alive by itself. So when one end has sent one, the relay sends
//! its own to the other end, and ignores the first end for as long as the other is silent.

use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::time::{Duration, Instant};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::sys::tcp::{self, Info};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// The shortest that Linux allows.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The most that it allows.
const PROBES: u32 = 127;

pub async fn mirror(sides: [&TcpStream; 2]) -> Infallible {
    // If a socket fails, whatever copies from it ends the connection.
    let _ = try_mirror(sides).await;
    pending().await
}

async fn try_mirror(sides: [&TcpStream; 2]) -> io::Result<()> {
    let look = || io::Result::Ok([tcp::info(sides[0])?, tcp::info(sides[1])?]);
    loop {
        let before = look()?;
        sleep(LOOK_INTERVAL).await;
        let after = look()?;
        if let Some(asker) = (0..2).find(|&side| was_probed(&before[side], &after[side])) {
            ask_for(sides[asker], sides[1 - asker]).await?;
        }
    }
}

/// Whether a segment came and was answered, though no data moved.
fn was_probed(before: &Info, after: &Info) -> bool {
    let data = |info: &Info| (info.received_bytes, info.delivered_bytes, info.sent);
    data(before) == data(after)
        && before.segments_in != after.segments_in
        && before.segments_out != after.segments_out
}

/// Returns once `other` has been heard from.
async fn ask_for(asker: &TcpStream, other: &TcpStream) -> io::Result<()> {
    let (before, asked) = (tcp::info(other)?, Instant::now());
    let probing = TcpKeepalive::new().with_time(PROBE_INTERVAL).with_interval(PROBE_INTERVAL);
    SockRef::from(other).set_tcp_keepalive(&probing.with_retries(PROBES))?;
    let patience = PROBE_INTERVAL * 2 + Duration::from(before.rtt) * 2;
    while tcp::info(other)?.segments_in == before.segments_in {
        if asked.elapsed() > patience {
            tcp::ignore_peer(asker, true)?;
        }
        sleep(LOOK_INTERVAL / 5).await;
    }
    tcp::ignore_peer(asker, false)?;
    SockRef::from(other).set_keepalive(false)
}
