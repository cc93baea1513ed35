//! Turning the workers' records into pcapng, on a client's thread.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, TryRecvError, bounded};
use nix::poll::{PollFd, PollFlags, poll};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use socket2::Socket;

use super::Control;
use super::running::Running;
use crate::net::router::{CaptureRecord, CaptureSink, Fate, PortId, SNAP_LEN};

/// Records that may wait for the reader.
const BACKLOG: usize = 8192;
const POLL_MILLIS: u8 = 5;

/// Dropping it takes the sinks off.
pub struct Capture<'a> {
    control: &'a Control,
    ports: BTreeMap<PortId, String>,
    records: Receiver<CaptureRecord>,
    /// The wall-clock time at which each worker's own time was zero.
    epochs: Vec<Duration>,
}

impl<'a> Capture<'a> {
    /// Of the ports named, or of all.
    pub fn start(control: &'a Control, names: &[String]) -> Result<Self> {
        control.with(|running| {
            ensure!(!running.is_capturing, "a capture is running already");
            let mut ports = running.port_names();
            for name in names {
                ensure!(ports.values().any(|port| port == name), "there is no port {name:?}");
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
                sinks
                    .iter()
                    .for_each(|sink| worker.network.set_capture(sink.port, Some(sink.clone())));
                SystemTime::UNIX_EPOCH
                    .elapsed()
                    .unwrap_or_default()
                    .saturating_sub(worker.now().since_start().into())
            });
            let epochs = epochs.inspect_err(|_| stop_capturing(running, &ports))?;
            running.is_capturing = true;
            Ok(Self { control, ports, records, epochs })
        })?
    }

    /// Those that have come since the last call.
    pub fn take_records(&self) -> impl Iterator<Item = CaptureRecord> {
        self.records.try_iter().take(BACKLOG)
    }

    pub fn stream_to(&self, client: &Socket) -> Result<()> {
        client.set_write_timeout(None)?;
        let mut pcap = PcapNgWriter::new(BufWriter::new(client))?;
        for name in self.ports.values() {
            let nanoseconds = InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO);
            let options = vec![InterfaceDescriptionOption::IfName(name.into()), nanoseconds];
            pcap.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::RAW,
                snaplen: SNAP_LEN as u32,
                options,
            })?;
        }
        loop {
            match self.records.try_recv() {
                Ok(record) => drop(pcap.write_pcapng_block(self.block(&record))?),
                Err(TryRecvError::Disconnected) => return Ok(pcap.get_mut().flush()?),
                Err(TryRecvError::Empty) => {
                    pcap.get_mut().flush()?;
                    // With no events asked for, only a hang-up ends the wait early.
                    ensure!(
                        poll(&mut [PollFd::new(client.as_fd(), PollFlags::empty())], POLL_MILLIS)?
                            == 0,
                        "the client has left"
                    );
                }
            }
        }
    }

    fn block<'b>(&self, record: &'b CaptureRecord) -> EnhancedPacketBlock<'b> {
        let comment = comment_on(record);
        EnhancedPacketBlock {
            interface_id: self.ports.range(..record.port).count() as u32,
            timestamp: self.epochs[record.port % self.epochs.len()]
                + record.at.since_start().into(),
            original_len: record.len as u32,
            data: record.bytes().into(),
            options: vec![EnhancedPacketOption::Common(CommonOption::Comment(comment.into()))],
        }
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        // A daemon that has stopped has no sinks.
        let _ = self.control.with(|running| stop_capturing(running, &self.ports));
    }
}

fn comment_on(record: &CaptureRecord) -> String {
    let fate = match record.fate {
        Fate::Sent => "sent".into(),
        Fate::Marked => "marked".into(),
        Fate::Dropped(reason) => format!("dropped: {}", <&str>::from(reason)),
    };
    let mut parts = vec![fate, format!("queue delay {:.3} ms", record.waited.as_millis_f64())];
    parts.extend(record.remarks.touches.iter().map(|touch| <&str>::from(touch).to_owned()));
    parts.extend(record.remarks.window.map(|window| match window {
        Ok(bytes) => format!("window {bytes} bytes"),
        Err(why) => format!("not steered: {}", <&str>::from(why)),
    }));
    parts.join("; ")
}

fn stop_capturing(running: &mut Running, ports: &BTreeMap<PortId, String>) {
    running.is_capturing = false;
    let ports: Vec<PortId> = ports.keys().copied().collect();
    // A worker that is held up does it when it goes on.
    let _ = running.workers.ask_all(move |worker| {
        ports.iter().for_each(|&port| worker.network.set_capture(port, None))
    });
}
