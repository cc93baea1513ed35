//! Without the link, the kernel would deliver what a program wrote just before it ended. So the
//! link stays up for that.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Testbed;
use crate::drivers::daemon::Control;
use crate::drivers::launch::Place;
use crate::net::router::stats::Listing;
use crate::sys::socket_table;

/// For the next sign that an upload is getting on.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(5);
/// What the command left running might send for ever.
const LONGEST: Duration = Duration::from_secs(60);
const STEP: Duration = Duration::from_millis(5);

impl Testbed<'_> {
    /// Waits for what the command at `place` has left to send. A server that outlives the network,
    /// behind the port `to_lasting_server`, is also owed every FIN, and every packet that is now on
    /// its way. A signal cuts it short.
    pub fn drain(&mut self, place: &Place, to_lasting_server: Option<&str>) -> Result<()> {
        let control = &self.control().clone();
        let (gone, on_the_way) = packets_at(control, to_lasting_server)?;
        let mut has_packets = on_the_way > 0;
        let start = Instant::now();
        let mut progress = (None, start);
        loop {
            let closed =
                place.node.namespace.run(|| Ok(socket_table::unacknowledged_of_closed()))?;
            let owed: u64 = closed
                .iter()
                .map(|len| len.saturating_sub(to_lasting_server.is_none().into()))
                .sum();
            let relayed = control.with(|running| running.endpoints.progress())?;
            let has_uploads = owed > 0 || relayed.is_some();
            if !has_uploads && !has_packets {
                break;
            }
            let state = Some((owed, relayed));
            if progress.0 != state {
                progress = (state, Instant::now());
            }
            if progress.1.elapsed() > PROGRESS_TIMEOUT || start.elapsed() > LONGEST {
                if has_uploads {
                    log::warn!(
                        "the link ends with a connection open, so what was still to be sent on it is lost"
                    );
                }
                break;
            }
            // Before the wait, in which the relay passes on the last of them.
            has_packets =
                has_packets && packets_at(control, to_lasting_server)?.0 < gone + on_the_way;
            if self.wait(Some(STEP))?.is_some() {
                break;
            }
        }
        Ok(())
    }
}

/// Those that have met their fate, and those that the port still holds.
fn packets_at(control: &Control, port: Option<&str>) -> Result<(u64, u64)> {
    let stats = control.stats(Listing::NONE)?;
    Ok(port.and_then(|port| stats.ports.get(port)).map_or((0, 0), |port| {
        let gone = port.counters.tx_packets + port.dropped_going(false);
        (gone, port.queued_packets + port.in_flight_packets)
    }))
}
