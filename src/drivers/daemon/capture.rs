//! Taking the workers' records of packets, on another thread.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, TryRecvError, bounded};
use nix::poll::{PollFd, PollFlags, poll};

use super::Control;
use super::protocol::Code;
use super::running::Running;
use crate::net::router::{CaptureRecord, CaptureSink, PortId};
use crate::results::capture::{Format, Writer};

/// Records that may wait for the reader.
const BACKLOG: usize = 8192;
const POLL_MILLIS: u8 = 5;

/// Dropping it takes the sinks off.
pub struct Capture {
    control: Control,
    ports: BTreeMap<PortId, String>,
    records: Receiver<CaptureRecord>,
    /// The wall-clock time at which each worker's own time was zero.
    epochs: Vec<Duration>,
    has_ended: AtomicBool,
}

impl Capture {
    /// Of the ports named, or of all.
    pub fn start(control: &Control, names: &[String]) -> Result<Self> {
        control.with(|running| {
            ensure!(!running.is_capturing, Code::Busy.because("a capture is running already"));
            let mut ports = running.port_names();
            for name in names {
                ensure!(
                    ports.values().any(|port| port == name),
                    Code::NotFound.because(format!("there is no port {name:?}"))
                );
            }
            ports.retain(|_, name| names.is_empty() || names.contains(name));

            let (sender, records) = bounded(BACKLOG);
            let sink = |&port| CaptureSink {
                port,
                records: sender.clone(),
                lost: running.capture_lost.clone(),
            };
            let sinks: Vec<CaptureSink> = ports.keys().map(sink).collect();
            running.capture_lost.store(0, Relaxed);
            let epochs = running.workers.ask_all(move |worker| {
                sinks.iter().for_each(|sink| worker.set_capture(sink.port, Some(sink.clone())));
                SystemTime::UNIX_EPOCH
                    .elapsed()
                    .unwrap_or_default()
                    .saturating_sub(worker.now().since_start().into())
            });
            let epochs = epochs.inspect_err(|_| stop_capturing(running, &ports))?;
            running.is_capturing = true;
            Ok(Self { control: control.clone(), ports, records, epochs, has_ended: false.into() })
        })?
    }

    /// Those that have come since the last call.
    pub fn take_records(&self) -> impl Iterator<Item = CaptureRecord> {
        self.records.try_iter().take(BACKLOG)
    }

    /// Takes the sinks off, so that [`Self::stream_to`] ends when it has written what they gave.
    pub fn end(&self) {
        if !self.has_ended.swap(true, Relaxed) {
            // A daemon that has stopped has no sinks.
            let _ = self.control.with(|running| stop_capturing(running, &self.ports));
        }
    }

    /// Gives the number of packets. It ends with the daemon too, and fails when a reader hangs up.
    pub fn stream_to(&self, format: Format, out: impl Write + AsFd + Copy) -> Result<u64> {
        let (mut writer, mut packets) = (Writer::start(format, out, &self.ports)?, 0);
        loop {
            match self.records.try_recv() {
                Ok(record) => {
                    writer.write(&record, self.epochs[record.port % self.epochs.len()])?;
                    packets += 1;
                }
                Err(TryRecvError::Disconnected) => return writer.flush().map(|()| packets),
                Err(TryRecvError::Empty) => {
                    writer.flush()?;
                    // With no events asked for, only a hang-up ends the wait early.
                    let mut polled = [PollFd::new(out.as_fd(), PollFlags::empty())];
                    ensure!(poll(&mut polled, POLL_MILLIS)? == 0, "the capture's reader has left");
                }
            }
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.end();
    }
}

fn stop_capturing(running: &mut Running, ports: &BTreeMap<PortId, String>) {
    running.is_capturing = false;
    let ports: Vec<PortId> = ports.keys().copied().collect();
    // A worker that is held up does it when it goes on.
    let _ = running
        .workers
        .ask_all(move |worker| ports.iter().for_each(|&port| worker.set_capture(port, None)));
}
