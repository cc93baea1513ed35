//! What a worker has to report. Another thread words it, since a log can block.

use std::io;

use crate::net::router::PortId;

pub enum Event {
    DeviceGone(PortId, io::Error),
    /// It has caught up with this port again.
    FailedOpen(PortId),
    /// For this share of the last second.
    Behind(f64),
    RingUnavailable(io::Error),
    RingFailed(io::Error),
}

impl Event {
    pub fn log(&self, name_of: impl Fn(PortId) -> String) {
        match self {
            Self::DeviceGone(port, error) => {
                log::warn!("port {}: the device is gone ({error})", name_of(*port))
            }
            Self::FailedOpen(port) => log::warn!(
                "port {}: knee did not answer for a while, so traffic went by it in the kernel; it is in control again",
                name_of(*port)
            ),
            Self::Behind(share) => log::warn!(
                "knee cannot keep up: it ran late for {:.0}% of the last second, so it is adding delay \
                 and loss of its own (see `kernel_dropped` in `knee stats`)",
                share * 100.0
            ),
            Self::RingUnavailable(error) => {
                log::info!("no io_uring ({error}), so each packet takes a system call")
            }
            Self::RingFailed(error) => log::warn!(
                "io_uring failed ({error}), so from now on each packet takes a system call"
            ),
        }
    }
}
