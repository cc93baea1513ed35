//! A run's recording and its capture, each of which a thread of its own keeps.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, bounded};

use super::options::Options;
use crate::drivers::daemon::{Capture, Control};
use crate::net::router::stats::{PortStats, Stats, Unmet};
use crate::net::wire::DropReason;
use crate::results::capture::Format;
use crate::results::recording::{RECORDED, Recorder, SAMPLE_INTERVAL, create};
use crate::sys::privilege;

/// Signals are held back until the run has ended, so that cannot wait for ever on a pipe.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Outputs {
    /// `None` once the last sample has been taken.
    recorder: Arc<Mutex<Option<Recorder>>>,
    /// With what hears how many packets it wrote.
    capture: Option<(Arc<Capture>, Receiver<Result<u64>>)>,
}

impl Outputs {
    pub fn start(control: &Control, options: &Options) -> Result<Self> {
        let start_capture = |path| {
            let (file, capture) = (create(path)?, Arc::new(Capture::start(control, &[])?));
            let ((ended, end), format, own) = (bounded(1), Format::of(path), capture.clone());
            let stream =
                move || drop(ended.send(own.stream_to(format, &file).inspect_err(|_| own.end())));
            spawn("knee-capture", stream).map(|()| (capture, end))
        };
        let provenance = control.with(|running| running.provenance())?;
        let mut recorder = Recorder::start(options.record.as_deref(), provenance)?;
        // The capture lies between the first sample and the last, so what it lacks can be counted.
        recorder.add(control.stats(RECORDED)?);
        let capture = options.capture.as_deref().map(start_capture).transpose()?;
        let recorder = Arc::new(Mutex::new(Some(recorder)));
        let (control, shared) = (control.clone(), Arc::downgrade(&recorder));
        let take_samples = move || loop {
            thread::sleep(SAMPLE_INTERVAL.into());
            let Some(shared) = shared.upgrade() else { return };
            if let Some(recorder) = &mut *shared.lock().unwrap_or_else(PoisonError::into_inner) {
                let sample = control.with(|running| match running.has_nodes() {
                    true => running.brief_stats(),
                    false => running.stats(RECORDED),
                });
                sample.into_iter().flatten().for_each(|sample| recorder.add(sample));
            }
        };
        if options.keeps_samples || options.record.is_some() {
            spawn("knee-record", take_samples)?;
        }
        Ok(Self { recorder, capture })
    }

    /// Ends the capture, takes the last sample, and calls `stop_daemon`.
    pub fn stop(
        self,
        control: &Control,
        unmet: Vec<Unmet>,
        stop_daemon: impl FnOnce(),
    ) -> Result<Recorder> {
        let recorder = self.recorder.lock().unwrap_or_else(PoisonError::into_inner).take();
        self.capture.iter().for_each(|(capture, _)| capture.end());
        let (mut recorder, mut last) =
            (recorder.context("the recording has ended")?, control.stats(RECORDED)?);
        stop_daemon();
        let stalled = |_| Err(anyhow!("cannot write the capture: its reader has stalled"));
        let written =
            self.capture.map(|(_, end)| end.recv_timeout(WRITE_TIMEOUT).unwrap_or_else(stalled));
        if let (Some(Ok(written)), Some(first)) = (&written, recorder.recording.first()) {
            last.capture_lost = fates_in(&last).saturating_sub(fates_in(first) + written);
            if let lost @ 1.. = last.capture_lost {
                log::warn!(
                    "the capture lacks {lost} packets, which came faster than it could be written, came just as it began or ended, or were malformed"
                );
            }
        }
        recorder.add_last(Stats { unmet, ..last });
        if let Some(Err(error)) = written {
            recorder.file = Err(error);
        }
        Ok(recorder)
    }
}

/// The packets that have left a queue, and those that were dropped. What a device refused is both.
fn fates_in(stats: &Stats) -> u64 {
    let of_port = |port: &PortStats| {
        let refused = [DropReason::DeviceDown, DropReason::WriteFailed]
            .map(|reason| port.dropped.get(<&str>::from(reason)));
        let dropped = port.dropped.values().chain(refused.into_iter().flatten());
        port.counters.tx_packets + port.in_flight_packets + dropped.sum::<u64>()
    };
    stats.ports.values().map(of_port).sum()
}

/// With no privilege.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    privilege::with_only(&[], || Ok(thread::Builder::new().name(name.into()).spawn(work)?))
        .map(drop)
}
