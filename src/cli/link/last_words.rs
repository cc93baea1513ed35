//! Without the link, the kernel would deliver what a program wrote just before it ended. So the
//! link stays up for that.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::daemon::Control;
use crate::launch::Children;
use crate::relay::Relay;
use crate::router::stats::Listing;

/// For the next sign that an upload is getting on.
const PATIENCE: Duration = Duration::from_secs(5);
/// What the command left running might send for ever.
const LONGEST: Duration = Duration::from_secs(60);
const STEP: Duration = Duration::from_millis(5);

/// With `awaits_datagrams`, it also waits for every packet that is now on its way to the far end.
/// A signal cuts it short.
pub fn deliver(
    relay: &Relay,
    control: &Control,
    children: &mut Children<'_>,
    awaits_datagrams: bool,
) -> Result<()> {
    let (gone, on_the_way) = packets_toward_server(control)?;
    let mut has_packets = awaits_datagrams && on_the_way > 0;
    let start = Instant::now();
    let mut progress = (relay.uploaded_bytes(), start);
    while has_packets || relay.has_open_uploads() {
        if progress.0 != relay.uploaded_bytes() {
            progress = (relay.uploaded_bytes(), Instant::now());
        }
        if progress.1.elapsed() > PATIENCE || start.elapsed() > LONGEST {
            if relay.has_open_uploads() {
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
