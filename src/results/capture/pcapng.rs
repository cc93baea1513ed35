//! Packets as pcapng, with an interface for each port and each packet's fate in its comment.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::time::Duration;

use anyhow::Result;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

use crate::net::router::{CaptureRecord, Fate, PortId, SNAP_LEN};

pub struct Pcapng<W: Write> {
    writer: PcapNgWriter<BufWriter<W>>,
    ports: Vec<PortId>,
}

impl<W: Write> Pcapng<W> {
    pub fn start(out: W, ports: &BTreeMap<PortId, String>) -> Result<Self> {
        let mut writer = PcapNgWriter::new(BufWriter::new(out))?;
        for name in ports.values() {
            let nanoseconds = InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO);
            let options = vec![InterfaceDescriptionOption::IfName(name.into()), nanoseconds];
            let (linktype, snaplen) = (DataLink::RAW, SNAP_LEN as u32);
            writer.write_pcapng_block(InterfaceDescriptionBlock { linktype, snaplen, options })?;
        }
        Ok(Self { writer, ports: ports.keys().copied().collect() })
    }

    /// `epoch` is the wall-clock time at which the record's own time was zero.
    pub fn write(&mut self, record: &CaptureRecord, epoch: Duration) -> Result<()> {
        let comment = CommonOption::Comment(comment_on(record).into());
        let block = EnhancedPacketBlock {
            interface_id: self.ports.partition_point(|&port| port < record.port) as u32,
            timestamp: epoch + record.at.since_start().into(),
            original_len: record.len as u32,
            data: record.bytes().into(),
            options: vec![EnhancedPacketOption::Common(comment)],
        };
        Ok(self.writer.write_pcapng_block(block).map(drop)?)
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.writer.get_mut().flush()?)
    }
}

fn comment_on(record: &CaptureRecord) -> String {
    let fate = match record.fate {
        Fate::Sent => "sent".into(),
        Fate::Marked => "marked".into(),
        Fate::Dropped(reason) => format!("dropped: {}", <&str>::from(reason)),
    };
    let mut parts = vec![fate, format!("queue delay {:.3} ms", record.waited.as_millis_f64())];
    parts.extend(record.annotations.touches.iter().map(|touch| <&str>::from(touch).to_owned()));
    parts.extend(record.annotations.window.map(|window| match window {
        Ok(bytes) => format!("window {bytes} bytes"),
        Err(why) => format!("not steered: {}", <&str>::from(why)),
    }));
    parts.join("; ")
}
