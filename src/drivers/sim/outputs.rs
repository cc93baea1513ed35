//! A simulation's recording and capture, which are written as a live run's are.

use std::fs::File;
use std::path::Path;

use anyhow::Result;
use crossbeam_channel::{Receiver, unbounded};

use crate::config::Document;
use crate::net::router::stats::{Stats, Unmet};
use crate::net::router::{CaptureRecord, CaptureSink, Network, PortParams};
use crate::net::units::Time;
use crate::results::Provenance;
use crate::results::capture::{Format, Writer};
use crate::results::recording::{RECORDED, Recorder, create};

pub struct Outputs {
    /// With the changes so far, for the ports' settings.
    pub document: Document,
    recorder: Recorder,
    /// An error ends it, but not the run.
    capture: Result<Option<Writer<File>>>,
    records: Option<Receiver<CaptureRecord>>,
}

impl Outputs {
    pub fn open<'a>(
        document: Document,
        provenance: Provenance,
        links: impl Iterator<Item = &'a PortParams>,
        record: Option<&Path>,
        capture: Option<&Path>,
    ) -> Result<Self> {
        let names = links.map(|link| link.name.clone()).enumerate().collect();
        let capture = capture
            .map(|path| Writer::start(Format::of(path), create(path)?, &names))
            .transpose()?;
        Ok(Self {
            document,
            recorder: Recorder::start(record, provenance)?,
            capture: Ok(capture),
            records: None,
        })
    }

    pub fn watch(&mut self, network: &mut Network, links: usize) {
        let (records, receiver) = unbounded();
        for port in (0..links).filter(|_| matches!(self.capture, Ok(Some(_)))) {
            let sink = CaptureSink { port, records: records.clone(), lost: Default::default() };
            network.set_capture(port, Some(sink));
        }
        self.records = Some(receiver);
    }

    pub fn write_packets(&mut self) {
        for record in self.records.iter().flat_map(Receiver::try_iter) {
            if let Ok(Some(writer)) = &mut self.capture
                && let Err(error) = writer.write(&record, Default::default())
            {
                self.capture = Err(error);
            }
        }
    }

    pub fn sample(
        &mut self,
        now: Time,
        network: &mut Network,
        links: &[PortParams],
        unmet: Vec<Unmet>,
    ) {
        let ports = links.iter().enumerate().map(|(id, link)| {
            let mut stats = network.listed_stats(now, id, RECORDED);
            stats.settings = self.document.settings_of(link);
            (link.name.clone(), stats)
        });
        let uptime_s = now.since_start().as_secs_f64();
        self.recorder.add(Stats { ports: ports.collect(), uptime_s, unmet, ..Stats::default() });
    }

    pub fn finish(mut self) -> Result<()> {
        self.write_packets();
        self.recorder.file?;
        self.capture?.map_or(Ok(()), |mut writer| writer.flush())
    }
}
