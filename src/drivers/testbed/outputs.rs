//! A run's recording and its capture, each of which a thread of its own keeps.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, bounded};

use super::options::Options;
use crate::drivers::daemon::{Capture, Control};
use crate::net::router::stats::{Stats, Unmet};
use crate::results::recording::{RECORDED, Recorder, SAMPLE_INTERVAL, create};
use crate::sys::privilege;

/// Signals are held back until the run has ended, so that cannot wait for ever on a pipe.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Outputs {
    /// `None` once the last sample has been taken.
    recorder: Arc<Mutex<Option<Recorder>>>,
    capture: Option<Receiver<Result<()>>>,
}

impl Outputs {
    pub fn start(control: &Control, options: &Options) -> Result<Self> {
        let start_capture = |path| {
            let (capture, file) = (Capture::start(control, &[])?, create(path)?);
            let (ended, end) = bounded(1);
            spawn("knee-capture", move || drop(ended.send(capture.stream_to(&file)))).map(|()| end)
        };
        let capture = options.capture.as_deref().map(start_capture).transpose()?;
        let mut recorder = Recorder::start(options.record.as_deref())?;
        recorder.add(control.stats(RECORDED)?);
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

    /// Takes the last sample, and then has `stop_daemon` end the capture.
    pub fn stop(
        self,
        control: &Control,
        unmet: Vec<Unmet>,
        stop_daemon: impl FnOnce(),
    ) -> Result<Recorder> {
        let recorder = self.recorder.lock().unwrap_or_else(PoisonError::into_inner).take();
        let (mut recorder, last) =
            (recorder.context("the recording has ended")?, control.stats(RECORDED)?);
        if self.capture.is_some() && last.capture_lost > 0 {
            log::warn!(
                "the capture lacks {} packets, which came faster than it could be written",
                last.capture_lost
            );
        }
        recorder.add_last(Stats { unmet, ..last });
        stop_daemon();
        let stalled = |_| Err(anyhow!("cannot write the capture: its reader has stalled"));
        let end = |capture: Receiver<_>| capture.recv_timeout(PATIENCE).unwrap_or_else(stalled);
        if let Some(Err(error)) = self.capture.map(end) {
            recorder.file = Err(error);
        }
        Ok(recorder)
    }
}

/// With no privilege.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    privilege::with_only(&[], || Ok(thread::Builder::new().name(name.into()).spawn(work)?))
        .map(drop)
}
