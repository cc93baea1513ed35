//! Without the link, the kernel would deliver what a program wrote just before it ended. So the
//! link stays up for that.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::ends::Ends;
use crate::drivers::daemon::Control;
use crate::drivers::endpoint::relay::Relay;
use crate::drivers::launch::Children;
use crate::net::router::stats::Listing;
use crate::sys::socket_table;

/// For the next sign that an upload is getting on.
const PATIENCE: Duration = Duration::from_secs(5);
/// What the command left running might send for ever.
const LONGEST: Duration = Duration::from_secs(60);
const STEP: Duration = Duration::from_millis(5);

/// A server that `outlives_link` is also owed every FIN, and every packet that is now on its way.
/// A signal cuts it short.
pub fn drain(
    ends: &Ends,
    relay: Option<&Relay>,
    children: &mut Children<'_>,
    outlives_link: bool,
) -> Result<()> {
    let control = ends.daemon.control();
    let (gone, on_the_way) = packets_toward_server(control)?;
    let mut has_packets = outlives_link && on_the_way > 0;
    let start = Instant::now();
    let mut progress = (None, start);
    loop {
        let closed = ends.client.namespace.run(|| Ok(socket_table::unacknowledged_of_closed()))?;
        let owed: u64 = closed.iter().map(|len| len.saturating_sub((!outlives_link).into())).sum();
        let has_uploads = owed > 0 || relay.is_some_and(Relay::has_open_uploads);
        if !has_uploads && !has_packets {
            break;
        }
        let state = Some((owed, relay.map(Relay::uploaded_bytes)));
        if progress.0 != state {
            progress = (state, Instant::now());
        }
        if progress.1.elapsed() > PATIENCE || start.elapsed() > LONGEST {
            if has_uploads {
                log::warn!(
                    "the link ends with a connection open, so what was still to be sent on it is lost"
                );
            }
            break;
        }
        // Before the wait, in which the relay passes on the last of them.
        has_packets = has_packets && packets_toward_server(control)?.0 < gone + on_the_way;
        if children.wait(Some(STEP))?.is_some() {
            break;
        }
    }
    Ok(())
}

/// Those that have met their fate, and those that the port still holds.
fn packets_toward_server(control: &Control) -> Result<(u64, u64)> {
    let stats = control.stats(Listing { flows: 0, streams: 0 })?;
    Ok(stats.ports.get("server").map_or((0, 0), |port| {
        let gone = port.counters.tx_packets + port.dropped_going(false);
        (gone, port.queued_packets + port.in_flight_packets)
    }))
}
